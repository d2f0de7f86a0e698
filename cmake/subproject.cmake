# Settings for a build inside another project, by FetchContent or add_subdirectory.

# project() lends our version to an outer project that has none.
if(outer_version STREQUAL "")
  foreach(part IN ITEMS "" _MAJOR _MINOR _PATCH _TWEAK)
    unset(CMAKE_PROJECT_VERSION${part} CACHE)
  endforeach()
endif()

# A folder added this way builds only what the outer project links, and installs nothing.
if(SPINPARK_INSTALL)
  set(only_on_demand "")
else()
  set(only_on_demand EXCLUDE_FROM_ALL)
endif()

# The outer project's warnings are meant for its own code.
set(as_system_headers SYSTEM)
add_compile_options(-w)

if(SPINPARK_SCHED)
  find_package(Threads REQUIRED)
endif()
