add_executable(command_probe probe.c)
add_executable(command_locker locker.c)
target_link_libraries(command_locker PRIVATE Threads::Threads)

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

spinpark_add_test(compare_test SOME_EXTENDED SOURCES compare_test.cpp LIBRARIES spinpark_compare)
add_dependencies(compare_test spinpark-cli command_locker)
target_compile_definitions(compare_test PRIVATE
  SPINPARK_COMMAND="$<TARGET_FILE:spinpark-cli>"
  LOCKER="$<TARGET_FILE:command_locker>")

spinpark_add_test(production_test SOME_EXTENDED SOURCES production_test.cpp)
add_dependencies(production_test spinpark-cli command_locker changed_rwlock)
target_compile_definitions(production_test PRIVATE
  SPINPARK_COMMAND="$<TARGET_FILE:spinpark-cli>"
  SPINPARK_LIBRARY="$<TARGET_FILE:spinpark-preload>"
  SPINPARK_VERSION="${PROJECT_VERSION}"
  LOCKER="$<TARGET_FILE:command_locker>"
  LOCKER_SOURCE="${CMAKE_CURRENT_SOURCE_DIR}/locker.c"
  OTHER_LIBC="$<TARGET_FILE:changed_rwlock>")

spinpark_add_test(scripts_test SOURCES scripts_test.cpp)
target_compile_definitions(scripts_test PRIVATE TOOLS_FOLDER="${PROJECT_SOURCE_DIR}/tools")
