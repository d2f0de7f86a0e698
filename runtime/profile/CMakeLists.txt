# The preload again, with the recorder in it, so that the plain one pays nothing for profiling.
spinpark_add_preload(spinpark-profile "global: spinpark_recorder_v1; spinpark_recorder_v2;")
target_sources(spinpark-profile PRIVATE
  frame_rule.cpp holds.cpp known_locks.cpp modules.cpp orders.cpp profile_file.cpp
  recorder.cpp stacks.cpp threads.cpp waits.cpp)
target_compile_definitions(spinpark-profile PRIVATE SPINPARK_DETAIL_RECORDER)
# Or GCC, which limits the growth of a large unit, would call the small parts of the fast paths.
target_compile_options(spinpark-profile PRIVATE $<$<CXX_COMPILER_ID:GNU>:--param=early-inlining-insns=30>)
install(TARGETS spinpark-profile)
