# The consumers are built for this machine, with no sanitizer.
if(CMAKE_CROSSCOMPILING OR CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  return()
endif()

set(routes find_package c_only pkg_config pthread fetch_content shared deb)
foreach(step IN LISTS routes ITEMS install clean_up)
  add_test(NAME packaging_${step} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/try-route
    ${step} ${PROJECT_BINARY_DIR} ${PROJECT_VERSION} ${CMAKE_INSTALL_LIBDIR})
  set_tests_properties(packaging_${step} PROPERTIES TIMEOUT 300
    ENVIRONMENT "CC=${CMAKE_C_COMPILER};CXX=${CMAKE_CXX_COMPILER}")
endforeach()
list(TRANSFORM routes PREPEND packaging_)
set_tests_properties(packaging_install PROPERTIES FIXTURES_SETUP installed)
set_tests_properties(packaging_clean_up PROPERTIES FIXTURES_CLEANUP installed)
set_tests_properties(${routes} PROPERTIES FIXTURES_REQUIRED installed)

# Never built: it gives clang-tidy the flags for the consumer's sources.
add_library(packaging_sources OBJECT EXCLUDE_FROM_ALL
  consumer/uses_c.c consumer/uses_cpp.cpp consumer/plain_library.c consumer/plain_program.c)
target_link_libraries(packaging_sources PRIVATE spinpark::spinpark)
