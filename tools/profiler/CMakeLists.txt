find_package(nlohmann_json REQUIRED)
find_package(ZLIB REQUIRED)
find_library(LIBDW_LIBRARY dw REQUIRED)
find_library(LIBELF_LIBRARY elf REQUIRED)

file(READ page.html page)
configure_file(page.hpp.in page.hpp @ONLY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS page.html)

# Reading a profile, and reporting on it.
add_library(spinpark_reader STATIC
  comparison.cpp coverage.cpp debug_info.cpp demangle.cpp fitted_line.cpp frame.cpp groups.cpp
  hang_text.cpp hangs.cpp json_writer.cpp lock_order.cpp namer.cpp observation.cpp proc.cpp
  profile_file.cpp report.cpp stack_writers.cpp symbolizer.cpp text_writer.cpp
  wait_graph.cpp wait_meaning.cpp)
spinpark_compile_as_one(spinpark_reader)
target_include_directories(spinpark_reader PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(spinpark_reader
  PUBLIC spinpark_launch PRIVATE ${LIBDW_LIBRARY} nlohmann_json::nlohmann_json ZLIB::ZLIB)

# Most of its time goes in libdw, and full optimization would double that of a first build.
target_compile_options(spinpark_reader PRIVATE -Og -g1)

# The commands, and the watcher that writes to a profile from outside the profiled process.
add_library(spinpark_profiler STATIC
  new_profile.cpp profile_command.cpp report_command.cpp top_command.cpp upkeep.cpp watcher.cpp
  sampling/address_space.cpp sampling/blocked_call.cpp sampling/code_file.cpp
  sampling/permission.cpp sampling/queued_wait.cpp sampling/remote_stack.cpp sampling/sample_log.cpp
  sampling/sampled_process.cpp sampling/sampled_thread.cpp sampling/sampler.cpp
  ${PROJECT_SOURCE_DIR}/runtime/profile/profile_file.cpp)
spinpark_compile_as_one(spinpark_profiler)
target_link_libraries(spinpark_profiler PUBLIC spinpark_reader PRIVATE ${LIBDW_LIBRARY} ${LIBELF_LIBRARY})
target_compile_options(spinpark_profiler PRIVATE -O1 -g1)
