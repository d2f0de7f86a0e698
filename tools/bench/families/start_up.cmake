file(CONFIGURE OUTPUT empty_library.cpp CONTENT "")
add_library(spinpark-bench-empty MODULE ${CMAKE_CURRENT_BINARY_DIR}/empty_library.cpp)
add_executable(spinpark-bench-one-lock programs/one_lock.cpp)
foreach(target IN ITEMS spinpark-bench-empty spinpark-bench-one-lock)
  target_link_options(${target} PRIVATE LINKER:--as-needed)
  add_dependencies(spinpark-bench ${target})
endforeach()
set_property(SOURCE families/start_up.cpp PROPERTY COMPILE_DEFINITIONS
  SPINPARK_BENCH_EMPTY_LIBRARY="$<TARGET_FILE:spinpark-bench-empty>"
  SPINPARK_BENCH_ONE_LOCK="$<TARGET_FILE:spinpark-bench-one-lock>")
