# Optional: nothing else in the project needs these two libraries.
find_package(Boost 1.74 QUIET CONFIG COMPONENTS context)
find_path(URING_INCLUDE_DIR liburing.h)
find_library(URING_LIBRARY uring)
if(URING_INCLUDE_DIR AND URING_LIBRARY)
  include(CheckCXXSymbolExists)
  set(CMAKE_REQUIRED_INCLUDES ${URING_INCLUDE_DIR})
  set(CMAKE_REQUIRED_QUIET ON)
  check_cxx_symbol_exists(IORING_SETUP_DEFER_TASKRUN liburing.h URING_IS_2_3_OR_LATER)
endif()
if(NOT TARGET Boost::context OR NOT URING_IS_2_3_OR_LATER)
  message(STATUS "spinpark::sched is left out: it needs Boost.Context 1.74 and liburing 2.3")
  return()
endif()

# Shared, so that a process has one table of parked fibers however many of its libraries use it.
add_library(spinpark_sched SHARED
  src/blocking_pool.cpp src/crew.cpp src/direct_io.cpp src/epoll_poller.cpp src/io.cpp
  src/lifecycle.cpp src/overflow_report.cpp src/parking.cpp src/ring_poller.cpp src/sharing.cpp
  src/stack_pool.cpp src/worker.cpp)
add_library(spinpark::sched ALIAS spinpark_sched)
set_target_properties(spinpark_sched PROPERTIES
  OUTPUT_NAME spinpark-sched
  EXPORT_NAME sched
  VERSION ${PROJECT_VERSION}
  SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
  CXX_VISIBILITY_PRESET hidden
  VISIBILITY_INLINES_HIDDEN ON)
target_include_directories(spinpark_sched ${as_system_headers} PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_include_directories(spinpark_sched SYSTEM PRIVATE ${URING_INCLUDE_DIR})
target_link_libraries(spinpark_sched
  PUBLIC spinpark_locks
  PRIVATE Boost::context ${URING_LIBRARY} Threads::Threads)
target_compile_options(spinpark_sched PRIVATE -fno-plt)
# ThreadSanitizer cannot follow locks that pass between fibers; src/sanitizers.hpp informs it instead.
if(NOT PROJECT_IS_TOP_LEVEL OR CMAKE_CXX_FLAGS MATCHES "-fsanitize=[a-z,]*thread")
  set_source_files_properties(
    src/epoll_poller.cpp src/overflow_report.cpp src/parking.cpp src/ring_poller.cpp src/sharing.cpp
    src/stack_pool.cpp src/worker.cpp PROPERTIES COMPILE_OPTIONS -fno-sanitize=thread)
endif()
if(PROJECT_IS_TOP_LEVEL)
  spinpark_compile_together(spinpark_sched src/blocking_pool.cpp src/crew.cpp src/direct_io.cpp
    src/epoll_poller.cpp src/io.cpp src/overflow_report.cpp src/ring_poller.cpp)
endif()
# Its signal and fork handlers, and the table that locks point to, must outlive a dlclose.
target_link_options(spinpark_sched PRIVATE LINKER:-z,nodelete)

spinpark_install_component(sched spinpark_sched)
spinpark_install_pkg_config(spinpark-sched "Fibers that wait on spinpark's locks" -lspinpark-sched)
install(DIRECTORY include/ TYPE INCLUDE)
