find_package(absl REQUIRED)
find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(TBB REQUIRED)
find_library(NSYNC_LIBRARY nsync_cpp REQUIRED)

file(GLOB families CONFIGURE_DEPENDS families/*.cpp)
add_executable(spinpark-bench
  catalog.cpp chart.cpp json.cpp machine.cpp main.cpp report.cpp results.cpp rounds.cpp
  sample_process.cpp trial.cpp work.cpp ${families}
  programs/process.cpp programs/rows.cpp programs/stage.cpp programs/suite.cpp)
target_include_directories(spinpark-bench PRIVATE .)
target_compile_definitions(spinpark-bench PRIVATE
  SPINPARK_BENCH_BUILD="${PROJECT_VERSION}, ${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}, $<CONFIG>"
  SPINPARK_BENCH_PRELOAD="../lib/libspinpark-preload.so")
target_link_libraries(spinpark-bench PRIVATE
  spinpark_locks absl::synchronization CLI11::CLI11 nlohmann_json::nlohmann_json TBB::tbb
  ${NSYNC_LIBRARY} Threads::Threads)
add_dependencies(spinpark-bench spinpark-preload)

# Line tables are enough for a profile. The rest takes long to write, and changes no code.
target_compile_options(spinpark-bench PRIVATE $<$<CONFIG:RelWithDebInfo>:-g1>)

# These measure nothing, and optimizing their libraries' templates would double the build time.
set_source_files_properties(
  chart.cpp json.cpp main.cpp report.cpp programs/process.cpp programs/stage.cpp programs/suite.cpp
  PROPERTIES COMPILE_OPTIONS "-O0;-g1")

add_executable(spinpark-bench-driver programs/driver.cpp work.cpp)
target_include_directories(spinpark-bench-driver PRIVATE .)
target_link_libraries(spinpark-bench-driver PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
add_dependencies(spinpark-bench spinpark-bench-driver)
set_source_files_properties(programs/rows.cpp PROPERTIES COMPILE_OPTIONS "-O1;-g1")
target_compile_definitions(spinpark-bench PRIVATE
  SPINPARK_BENCH_DRIVER="$<TARGET_FILE:spinpark-bench-driver>"
  SPINPARK_BENCH_PROGRAMS="${CMAKE_CURRENT_SOURCE_DIR}/programs")

include(parking_lot/contestant.cmake)

# A family that needs more libraries names them in a .cmake file beside its source.
file(GLOB family_settings CONFIGURE_DEPENDS families/*.cmake)
foreach(settings IN LISTS family_settings)
  include(${settings})
endforeach()
