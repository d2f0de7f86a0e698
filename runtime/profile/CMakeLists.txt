# The preload again, with the recorder in it, so that the plain one pays nothing for profiling.
spinpark_add_preload(spinpark-profile "global: spinpark_recorder_v1; spinpark_recorder_v2;")
target_sources(spinpark-profile PRIVATE
  frame_rule.cpp holds.cpp known_locks.cpp modules.cpp orders.cpp profile_file.cpp recorder.cpp stacks.cpp
  threads.cpp waits.cpp)
target_compile_definitions(spinpark-profile PRIVATE SPINPARK_DETAIL_RECORDER)
install(TARGETS spinpark-profile)
