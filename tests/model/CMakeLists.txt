# `tools/check model` builds these. They run on a simulated machine, so they are no use to a
# sanitizer or an emulator, and are not part of `all`.
add_library(model_machine STATIC EXCLUDE_FROM_ALL
  machine/memory.cpp machine/relacy.cpp machine/threads.cpp)
# seam/ comes first, so that its platform.hpp is found in place of the engine's.
target_include_directories(model_machine BEFORE PUBLIC seam .)
target_include_directories(model_machine INTERFACE ${PROJECT_SOURCE_DIR}/runtime/preload)
# Designated initializers leave the other members at their defaults. Fixed addresses make pointer
# hashes, and so searches, repeatable.
target_compile_options(model_machine PUBLIC -g1 -Wno-missing-field-initializers PRIVATE -O2)
target_link_options(model_machine INTERFACE -no-pie)
target_link_libraries(model_machine INTERFACE spinpark_locks)

add_library(model_runner STATIC EXCLUDE_FROM_ALL main.cpp)
target_link_libraries(model_runner PUBLIC model_machine)

file(GLOB scenarios CONFIGURE_DEPENDS scenarios/*.cpp)
list(FILTER scenarios EXCLUDE REGEX /fibers.cpp$)
add_executable(model_check EXCLUDE_FROM_ALL ${scenarios})
if(TARGET spinpark_sched)
  find_package(Boost CONFIG REQUIRED COMPONENTS context)
  target_sources(model_check PRIVATE scenarios/fibers.cpp)
  target_include_directories(model_check PRIVATE
    ${PROJECT_SOURCE_DIR}/sched/include ${PROJECT_SOURCE_DIR}/sched/src)
  target_link_libraries(model_check PRIVATE Boost::context)
endif()
spinpark_compile_as_one(model_check)
# The time goes in the machine, so optimizing the scenarios only slows the build.
target_compile_options(model_check PRIVATE -Og)
target_link_libraries(model_check PRIVATE model_runner)
