add_library(spin_locks_hidden SHARED hidden_library.cpp)
target_link_libraries(spin_locks_hidden PRIVATE spinpark_locks)
set_target_properties(spin_locks_hidden PROPERTIES
  CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)

spinpark_add_test(spin_locks_test SOURCES common_test.cpp queue_test.cpp
  LIBRARIES spinpark_locks spin_locks_hidden)
spinpark_compile_as_one(spin_locks_test)
# The misuse checks are under test, and each case is compiled for nine locks.
target_compile_options(spin_locks_test PRIVATE -UNDEBUG -O1 -g1)
