add_library(faulty_locks MODULE faulty_locks.c)

spinpark_add_test(bench_test SOURCES bench_test.cpp)
target_include_directories(bench_test PRIVATE ${PROJECT_SOURCE_DIR}/tools/bench)
target_compile_definitions(bench_test PRIVATE
  BENCH="$<TARGET_FILE:spinpark-bench>"
  FAULTY_LOCKS="$<TARGET_FILE:faulty_locks>"
  SAVED_PROGRAMS="${CMAKE_CURRENT_SOURCE_DIR}/saved_programs.json"
  SAVED_RESULTS="${CMAKE_CURRENT_SOURCE_DIR}/saved_results.json")
add_dependencies(bench_test spinpark-bench faulty_locks)
