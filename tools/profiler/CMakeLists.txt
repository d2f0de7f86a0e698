find_package(nlohmann_json REQUIRED)
find_package(ZLIB REQUIRED)
find_library(LIBDW_LIBRARY dw REQUIRED)

file(READ page.html page)
configure_file(page.hpp.in page.hpp @ONLY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS page.html)

# The part of the profiler that runs outside the profiled process.
add_library(spinpark_profiler STATIC
  debug_info.cpp frame.cpp json_writer.cpp namer.cpp new_profile.cpp observation.cpp
  profile_command.cpp profile_file.cpp report.cpp report_command.cpp stack_writers.cpp
  symbolizer.cpp text_writer.cpp top_command.cpp wait_graph.cpp)
spinpark_compile_as_one(spinpark_profiler)
target_include_directories(spinpark_profiler PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(spinpark_profiler
  PUBLIC spinpark_launch PRIVATE ${LIBDW_LIBRARY} nlohmann_json::nlohmann_json ZLIB::ZLIB)

# Most of its time goes in libdw, and full optimization would double that of a first build.
target_compile_options(spinpark_profiler PRIVATE -Og -g1)
