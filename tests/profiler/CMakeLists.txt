# The subjects are built as a distribution would build them, whatever the build type, but for one.
function(add_subject name source)
  add_executable(${name} ${source})
  target_compile_options(${name} PRIVATE -O2 -g -fomit-frame-pointer)
  target_compile_definitions(${name} PRIVATE PLUGIN="$<TARGET_FILE:subject_plugin>")
  target_link_libraries(${name} PRIVATE Threads::Threads ${CMAKE_DL_LIBS} ${ARGN})
  target_link_options(${name} PRIVATE LINKER:--build-id)
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${subjects})
endfunction()

set(subjects ${CMAKE_CURRENT_BINARY_DIR}/subjects)
add_library(subject_plugin MODULE plugin.cpp)
target_compile_options(subject_plugin PRIVATE -g)

add_library(profiler_workspace INTERFACE)
add_dependencies(profiler_workspace
  spinpark-cli subject_plugin subject linked_subject unoptimized_subject)
target_compile_definitions(profiler_workspace INTERFACE
  SPINPARK_COMMAND="$<TARGET_FILE:spinpark-cli>"
  SUBJECT_FOLDER="${subjects}"
  SOURCE_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_options(profiler_workspace INTERFACE -O0)

add_subject(subject subject.cpp)
add_subject(linked_subject linked_subject.cpp spinpark_locks)
add_subject(order_subject order_subject.cpp spinpark_locks)
add_subject(waits_subject waits_subject.cpp spinpark_locks)
if(TARGET spinpark::sched)
  add_subject(fiber_subject fiber_subject.cpp spinpark::sched)
  add_dependencies(profiler_workspace fiber_subject)
  target_compile_definitions(profiler_workspace INTERFACE HAS_FIBERS)
endif()
add_subject(unoptimized_subject subject.cpp)
target_compile_options(unoptimized_subject PRIVATE -O0 -U_FORTIFY_SOURCE -fno-pie)
target_link_options(unoptimized_subject PRIVATE -no-pie)
set_target_properties(unoptimized_subject PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

find_package(ZLIB REQUIRED)
add_library(reader_exercise OBJECT exercise.cpp)
target_compile_definitions(reader_exercise PRIVATE SOURCE_FOLDER="${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(reader_exercise PUBLIC spinpark_reader ZLIB::ZLIB)

spinpark_add_test(profile_test SOURCES profile_test.cpp LIBRARIES profiler_workspace)
spinpark_add_test(report_test SOME_EXTENDED
  SOURCES report_test.cpp LIBRARIES profiler_workspace reader_exercise)

spinpark_add_test(findings_test EXTENDED
  SOURCES attach_test.cpp findings_test.cpp waits_test.cpp LIBRARIES profiler_workspace spinpark_profiler)
spinpark_compile_as_one(findings_test)
add_dependencies(findings_test order_subject waits_subject)
spinpark_add_test(runtimes_test EXTENDED SOURCES runtimes_test.cpp LIBRARIES profiler_workspace)
# These two sample waits of 100 ms. Another test's crowd of threads can keep the sampler from a CPU
# for longer than that.
set_tests_properties(findings_test runtimes_test PROPERTIES RUN_SERIAL ON)

# Built by `tools/check fuzz`, with Clang.
add_executable(profile_fuzzer EXCLUDE_FROM_ALL)
target_link_libraries(profile_fuzzer PRIVATE reader_exercise)
target_link_options(profile_fuzzer PRIVATE -fsanitize=fuzzer)
