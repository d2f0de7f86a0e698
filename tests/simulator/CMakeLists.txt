find_package(Boost CONFIG QUIET COMPONENTS context)
if(NOT TARGET Boost::context)
  message(STATUS "The simulator is left out: it needs Boost.Context")
  return()
endif()
find_package(CLI11 REQUIRED)

# Designated initializers leave the other members at their defaults.
add_compile_options(-g1 -Wno-missing-field-initializers)
include_directories(.)

# As one unit, so that its parts are inlined into each other.
add_library(simulator_machine STATIC
  machine/caches.cpp machine/events.cpp machine/futex.cpp machine/scheduler.cpp
  locks/glibc.cpp locks/spin_locks.cpp workloads.cpp)
target_compile_options(simulator_machine PRIVATE -O2)
target_link_libraries(simulator_machine PRIVATE Boost::context)
spinpark_compile_as_one(simulator_machine)

# seam/ comes first, so that its headers are found in place of the engine's.
add_library(simulator_engine OBJECT locks/engine.cpp)
target_include_directories(simulator_engine BEFORE PRIVATE seam ${PROJECT_SOURCE_DIR}/runtime/preload)
target_compile_options(simulator_engine PRIVATE -O1)
target_link_libraries(simulator_engine PRIVATE spinpark_locks)

add_library(simulator_reports STATIC chart.cpp errors.cpp measurements.cpp point.cpp targets.cpp)
target_compile_definitions(simulator_reports PRIVATE SIMULATOR_DATA="${CMAKE_CURRENT_SOURCE_DIR}/data")
target_compile_options(simulator_reports PRIVATE -Og)
target_link_libraries(simulator_reports PRIVATE simulator_machine)
spinpark_compile_as_one(simulator_reports)

add_executable(simulator main.cpp machine/hardware.cpp)
# Optimizing CLI11 would be most of the build's time.
target_compile_options(simulator PRIVATE -O0 -U_FORTIFY_SOURCE)
target_link_libraries(simulator PRIVATE simulator_reports simulator_engine CLI11::CLI11)

add_test(NAME simulator_errors COMMAND simulator errors --quick)
set_tests_properties(simulator_errors PROPERTIES FAIL_REGULAR_EXPRESSION "out of bounds")

# A run fails if a wake-up is lost or two threads hold the lock, so these also try the paths that
# the engine takes only on many CPUs.
add_test(NAME simulator_targets COMMAND simulator targets --machine folly --threads 16
  --load 60/600,broadcast,queue,reads,ping-pong)
add_test(NAME simulator_crowded COMMAND simulator --machine epyc --lock linked --threads 400
  --inside 60 --outside 600 --duration 10)
add_test(NAME simulator_bad_name COMMAND simulator --machine folly --lock none)
set_tests_properties(simulator_bad_name PROPERTIES
  PASS_REGULAR_EXPRESSION "no lock named 'none'; choose from ours")
set_tests_properties(simulator_errors simulator_targets simulator_crowded PROPERTIES TIMEOUT 300)
