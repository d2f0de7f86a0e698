add_subdirectory(cli)
add_subdirectory(profiler)

if(PROJECT_IS_TOP_LEVEL AND BUILD_TESTING AND EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/bench/CMakeLists.txt)
  add_subdirectory(bench)
endif()
