set_source_files_properties(families/profiler.cpp PROPERTIES
  INCLUDE_DIRECTORIES ${PROJECT_SOURCE_DIR}/runtime COMPILE_OPTIONS "-O0;-g1")
add_dependencies(spinpark-bench spinpark-profile)
