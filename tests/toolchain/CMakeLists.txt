spinpark_add_test(misuse_test SOURCES misuse_test.cpp LIBRARIES spinpark::headers)
target_compile_options(misuse_test PRIVATE -UNDEBUG -O0 -g1 -U_FORTIFY_SOURCE)

foreach(library IN ITEMS std spinpark)
  spinpark_add_test(source_for_${library} EXTENDED SOURCES standard_source_test.cpp LIBRARIES spinpark::headers)
  target_compile_definitions(source_for_${library} PRIVATE LIBRARY=${library})
  target_compile_options(source_for_${library} PRIVATE -O0 -g1 -U_FORTIFY_SOURCE)
endforeach()

# The rest load the preload or run this machine's compilers, on the libraries as users get them.
if(CMAKE_CROSSCOMPILING OR CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  return()
endif()

add_library(toolchain_plugin_code OBJECT plugin.cpp)
target_link_libraries(toolchain_plugin_code PRIVATE spinpark::headers)
set_target_properties(toolchain_plugin_code PROPERTIES
  POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
add_library(toolchain_plugin_a MODULE $<TARGET_OBJECTS:toolchain_plugin_code>)
add_library(toolchain_plugin_b MODULE $<TARGET_OBJECTS:toolchain_plugin_code>)
spinpark_add_test(plugins_test EXTENDED SOURCES plugins_test.cpp LIBRARIES spinpark::headers ${CMAKE_DL_LIBS})
target_compile_definitions(plugins_test PRIVATE
  PLUGIN_A="$<TARGET_FILE:toolchain_plugin_a>" PLUGIN_B="$<TARGET_FILE:toolchain_plugin_b>")
add_dependencies(plugins_test toolchain_plugin_a toolchain_plugin_b spinpark-preload)
set_tests_properties(plugins_test PROPERTIES ENVIRONMENT "LD_PRELOAD=$<TARGET_FILE:spinpark-preload>")

function(add_compiler_test check compiler)
  add_test(NAME ${check}_${compiler} COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/try-compiler
    ${check} ${compiler} $<TARGET_FILE:spinpark>)
  set_tests_properties(${check}_${compiler} PROPERTIES TIMEOUT 400 LABELS extended)
endfunction()
add_compiler_test(thread_safety clang)
foreach(compiler IN ITEMS gcc clang)
  add_compiler_test(headers ${compiler})
  add_compiler_test(user_tsan ${compiler})
endforeach()

add_executable(moved_clock_test moved_clock_test.cpp)
target_link_libraries(moved_clock_test PRIVATE test_support spinpark::spinpark)
target_compile_options(moved_clock_test PRIVATE -O0 -g1 -U_FORTIFY_SOURCE)
foreach(shift IN ITEMS +1d -1d)
  add_test(NAME moved_clock_${shift} COMMAND faketime -m -f ${shift} $<TARGET_FILE:moved_clock_test>)
  set_tests_properties(moved_clock_${shift} PROPERTIES
    LABELS extended ENVIRONMENT FAKETIME_DONT_FAKE_MONOTONIC=0)
endforeach()

if(TARGET spinpark_sched)
  spinpark_add_test(older_hook_test EXTENDED SOURCES neighbours/older_hook.cpp LIBRARIES spinpark::sched)
  add_executable(neighbours_host neighbours/host.cpp)
  target_include_directories(neighbours_host PRIVATE ..)
  target_link_libraries(neighbours_host PRIVATE spinpark::sched ${CMAKE_DL_LIBS})
  target_link_options(neighbours_host PRIVATE LINKER:--export-dynamic-symbol=host_gate)
  foreach(program IN ITEMS older_hook_test neighbours_host)
    target_compile_options(${program} PRIVATE -O0 -g1 -U_FORTIFY_SOURCE)
  endforeach()
  foreach(check IN ITEMS releases symbols unloading private_libraries constructors compiled_once older_standards)
    add_test(NAME neighbours_${check}
      COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/try-neighbours ${check} ${PROJECT_BINARY_DIR})
    set_tests_properties(neighbours_${check} PROPERTIES TIMEOUT 400 LABELS extended)
  endforeach()
endif()

# Never built: it gives clang-tidy the flags for the sources that the scripts build.
add_library(toolchain_sources OBJECT EXCLUDE_FROM_ALL
  neighbours/constructor.cpp neighbours/every_type.cpp neighbours/library.cpp sanitized_program.cpp
  thread_safety.cpp)
target_include_directories(toolchain_sources PRIVATE ..)
target_link_libraries(toolchain_sources PRIVATE spinpark::spinpark)
