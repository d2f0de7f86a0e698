spinpark_add_test(locks_test
  SOURCES condition_test.cpp counting_test.cpp monitor_test.cpp mutex_test.cpp policy_test.cpp real_time_test.cpp
          synchronizer_test.cpp
  LIBRARIES spinpark_locks)
spinpark_compile_as_one(locks_test)
