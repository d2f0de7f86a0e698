add_executable(command_probe probe.c)

spinpark_add_test(command_test SOURCES command_test.cpp)
add_dependencies(command_test spinpark-cli command_probe)
target_compile_definitions(command_test PRIVATE
  SPINPARK_COMMAND="$<TARGET_FILE:spinpark-cli>"
  SPINPARK_LIBRARY="$<TARGET_FILE:spinpark-preload>"
  SPINPARK_VERSION="${PROJECT_VERSION}"
  PROBE="$<TARGET_FILE:command_probe>"
  PROBE_SOURCE="${CMAKE_CURRENT_SOURCE_DIR}/probe.c"
  BUILD_FOLDER="${PROJECT_BINARY_DIR}"
  CMAKE_COMMAND="${CMAKE_COMMAND}")

spinpark_add_test(compare_test SOURCES compare_test.cpp LIBRARIES spinpark_compare)
add_dependencies(compare_test spinpark-cli)
target_compile_definitions(compare_test PRIVATE SPINPARK_COMMAND="$<TARGET_FILE:spinpark-cli>")

spinpark_add_test(scripts_test SOURCES scripts_test.cpp)
target_compile_definitions(scripts_test PRIVATE TOOLS_FOLDER="${PROJECT_SOURCE_DIR}/tools")
