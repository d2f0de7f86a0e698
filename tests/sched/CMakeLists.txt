if(NOT TARGET spinpark_sched)
  return()
endif()

# A library that knows nothing of fibers, and keeps its symbols to itself.
add_library(sched_plugin MODULE plugin.cpp)
target_link_libraries(sched_plugin PRIVATE spinpark_locks)
set_target_properties(sched_plugin PROPERTIES CXX_VISIBILITY_PRESET hidden)

add_executable(sched_probe probe.cpp)
target_link_libraries(sched_probe PRIVATE spinpark_sched)

spinpark_add_test(sched_test SOME_EXTENDED LIBRARIES spinpark_sched ${CMAKE_DL_LIBS} SOURCES
  channel_test.cpp false_alarm_test.cpp fiber_test.cpp io_test.cpp locks_test.cpp migration_test.cpp
  process_test.cpp scheduling_test.cpp server_test.cpp terminal_test.cpp)
spinpark_compile_as_one(sched_test)
add_dependencies(sched_test sched_plugin sched_probe)
add_custom_target(sched_test_server ALL)  # Only the extended cases need it.
add_dependencies(sched_test_server key-value-server)
set_target_properties(sched_test PROPERTIES CXX_VISIBILITY_PRESET hidden)
target_compile_options(sched_test PRIVATE -O1 -g1)
target_compile_definitions(sched_test PRIVATE
  PLUGIN="$<TARGET_FILE:sched_plugin>"
  PROBE="$<TARGET_FILE:sched_probe>"
  SERVER="$<TARGET_FILE:key-value-server>")

if(CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  return()
endif()

# The scheduler and a program optimized as one, where the compiler could carry a thread's addresses
# across a switch.
find_package(Boost REQUIRED CONFIG COMPONENTS context)
get_target_property(sched_sources spinpark_sched SOURCES)
list(TRANSFORM sched_sources PREPEND ${PROJECT_SOURCE_DIR}/sched/)
spinpark_add_test(sched_lto_test EXTENDED SOURCES migration_test.cpp ${sched_sources}
  LIBRARIES $<TARGET_PROPERTY:spinpark_sched,LINK_LIBRARIES>)
target_include_directories(sched_lto_test PRIVATE
  $<TARGET_PROPERTY:spinpark_sched,INCLUDE_DIRECTORIES>)
target_compile_options(sched_lto_test PRIVATE -O2 -g0 $<TARGET_PROPERTY:spinpark_sched,COMPILE_OPTIONS>)
set_target_properties(sched_lto_test PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 EXPORT_COMPILE_COMMANDS OFF)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")  # Clang needs a linker plugin, and has the one file anyway.
  set_target_properties(sched_lto_test PROPERTIES INTERPROCEDURAL_OPTIMIZATION ON)
endif()
