add_library(spinpark c_api.cpp)
add_library(spinpark::spinpark ALIAS spinpark)
target_include_directories(spinpark ${as_system_headers} PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_link_libraries(spinpark PUBLIC spinpark_locks INTERFACE spinpark_core)
spinpark_need_only_libc(spinpark)
install(TARGETS spinpark EXPORT spinpark-targets)
set(libraries spinpark)

# The .deb has the shared library too. A plain install does not, since -lspinpark would prefer it,
# and programs would then not start unless the loader searched the prefix.
if(PROJECT_IS_TOP_LEVEL AND NOT BUILD_SHARED_LIBS)
  add_library(spinpark_shared SHARED $<TARGET_OBJECTS:spinpark>)
  add_dependencies(spinpark_shared spinpark)
  set_target_properties(spinpark_shared PROPERTIES
    OUTPUT_NAME spinpark LINKER_LANGUAGE CXX LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  install(TARGETS spinpark_shared LIBRARY COMPONENT shared EXCLUDE_FROM_ALL)
  list(APPEND libraries spinpark_shared)
endif()

foreach(library IN LISTS libraries)
  target_link_options(${library} PRIVATE
    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map -static-libgcc LINKER:--as-needed)
  set_target_properties(${library} PROPERTIES
    VERSION ${PROJECT_VERSION} SOVERSION 0 LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
endforeach()

install(DIRECTORY include/ TYPE INCLUDE)
spinpark_install_pkg_config(spinpark "Locks for C and C++20"
  "-lspinpark -Wl,--undefined=spinpark_core_anchor -lspinpark-core -pthread" -DSPINPARK_COMPILED)
