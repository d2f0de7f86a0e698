file(CONFIGURE OUTPUT empty_library.cpp CONTENT "")
add_library(spinpark-bench-empty MODULE ${CMAKE_CURRENT_BINARY_DIR}/empty_library.cpp)
target_link_options(spinpark-bench-empty PRIVATE LINKER:--as-needed)
set_source_files_properties(families/start_up.cpp PROPERTIES
  COMPILE_DEFINITIONS SPINPARK_BENCH_EMPTY_LIBRARY="$<TARGET_FILE:spinpark-bench-empty>")
add_dependencies(spinpark-bench spinpark-bench-empty)
