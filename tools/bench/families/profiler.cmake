set_source_files_properties(families/profiler.cpp PROPERTIES COMPILE_OPTIONS "-O0;-g1")
target_link_libraries(spinpark-bench PRIVATE spinpark_profiler)
add_dependencies(spinpark-bench spinpark-profile)
