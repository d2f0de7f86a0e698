# It reaches every program that a test starts, so it must not bring a sanitizer's runtime with it.
add_library(no_annotations MODULE no_annotations.cpp)
target_compile_options(no_annotations PRIVATE -fno-sanitize=all)
target_link_options(no_annotations PRIVATE -fno-sanitize=all)

add_executable(weak_lock weak_lock.cpp)
target_include_directories(weak_lock PRIVATE ..)
target_link_libraries(weak_lock PRIVATE spinpark_locks Threads::Threads)

if(CMAKE_CXX_FLAGS MATCHES "-fsanitize=thread")
  add_test(NAME weak_lock_is_reported COMMAND weak_lock)
  set_tests_properties(weak_lock_is_reported PROPERTIES
    ENVIRONMENT LD_PRELOAD=$<TARGET_FILE:no_annotations>
    PASS_REGULAR_EXPRESSION "ThreadSanitizer: data race"
    TIMEOUT 60)
endif()
