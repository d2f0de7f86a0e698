# Settings for a build of spinpark itself. A project that includes ours gets none of them.
enable_language(C)

option(BUILD_TESTING "Build the tests and the benchmark" ON)
option(BUILD_SHARED_LIBS "Make libspinpark a shared library" OFF)
option(SPINPARK_SCHED "Build spinpark::sched, if its dependencies are found" ON)
option(SPINPARK_WERROR "Treat compiler warnings as errors" OFF)
option(SPINPARK_LIBRARY_TESTS_ONLY "Leave out the tools, and the tests that need them" OFF)
mark_as_advanced(SPINPARK_LIBRARY_TESTS_ONLY)
set(SPINPARK_INSTALL ON)
if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()

# The build tree has the shape of an install, so the command finds the library one way in both.
set(CMAKE_INSTALL_LIBDIR lib CACHE STRING "Library folder under the prefix")
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
set(CMAKE_ARCHIVE_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)

add_compile_options(-Wall -Wextra -Wshadow -Wconversion $<$<BOOL:${SPINPARK_WERROR}>:-Werror>)
find_package(Threads REQUIRED)

set(only_on_demand "")
set(as_system_headers "")

# Compiles a target's sources as one unit, since most of a file's time goes on the headers and
# templates that it shares with the others. Not for code whose speed matters: it changes inlining.
function(spinpark_compile_as_one target)
  set_target_properties(${target} PROPERTIES
    UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 EXPORT_COMPILE_COMMANDS OFF)
  get_target_property(sources ${target} SOURCES)
  spinpark_keep_flags_of(${target} ${sources})
endfunction()

# The same for only the files given, which must not be the ones whose speed matters.
function(spinpark_compile_together target)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set_source_files_properties(${ARGN} PROPERTIES UNITY_GROUP together)
  spinpark_keep_flags_of(${target} ${ARGN})
endfunction()

# Never built: it keeps each source's flags in compile_commands.json, for clang-tidy and editors.
function(spinpark_keep_flags_of target)
  add_library(${target}_sources OBJECT EXCLUDE_FROM_ALL ${ARGN})
  foreach(property IN ITEMS INCLUDE_DIRECTORIES COMPILE_DEFINITIONS COMPILE_OPTIONS)
    set_property(TARGET ${target}_sources PROPERTY ${property} $<TARGET_PROPERTY:${target},${property}>)
  endforeach()
endfunction()
