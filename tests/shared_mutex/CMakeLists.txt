spinpark_add_test(shared_mutex_test SOURCES shared_mutex_test.cpp LIBRARIES spinpark_locks)
# The checks for misuse are part of what is tested.
target_compile_options(shared_mutex_test PRIVATE -UNDEBUG)

add_library(shared_mutex_library MODULE library.cpp)
target_link_libraries(shared_mutex_library PRIVATE spinpark_locks)
set_target_properties(shared_mutex_library PROPERTIES
  CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
add_dependencies(shared_mutex_test shared_mutex_library)
target_compile_definitions(shared_mutex_test PRIVATE
  SHARED_MUTEX_LIBRARY="$<TARGET_FILE:shared_mutex_library>")
