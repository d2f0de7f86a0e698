# The programs are the build machine's, and cannot load a library built for another.
if(CMAKE_CROSSCOMPILING)
  return()
endif()

spinpark_add_test(programs_test SOURCES programs_test.cpp)
target_compile_definitions(programs_test PRIVATE
  PRELOAD_PATH="$<TARGET_FILE:spinpark-preload>"
  SOURCE_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}"
  SCRATCH_FOLDER="${CMAKE_CURRENT_BINARY_DIR}")
add_dependencies(programs_test spinpark-preload)
