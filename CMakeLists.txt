cmake_minimum_required(VERSION 3.21)
set(outer_version "${CMAKE_PROJECT_VERSION}")
project(spinpark VERSION 0.2.0 DESCRIPTION "A spin-then-park lock runtime for Linux" LANGUAGES CXX)
# The oldest release whose programs still build with this one.
set(oldest_version_served 0.1)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)

if(PROJECT_IS_TOP_LEVEL)
  include(cmake/top_level.cmake)
else()
  include(cmake/subproject.cmake)
endif()
include(cmake/install.cmake)

# The preload, and so the tools, are for glibc alone.
include(CheckCXXSymbolExists)
set(CMAKE_REQUIRED_QUIET ON)
check_cxx_symbol_exists(__GLIBC__ features.h spinpark_HAS_GLIBC)
set(spinpark_HAS_GLIBC "${spinpark_HAS_GLIBC}")
if(NOT PROJECT_IS_TOP_LEVEL)
  unset(spinpark_HAS_GLIBC CACHE)
endif()

# These need nothing but the compiler.
add_subdirectory(park ${only_on_demand})
add_subdirectory(locks ${only_on_demand})
add_subdirectory(runtime ${only_on_demand})

# Optional components, which need other packages. Each calls spinpark_install_component().
if(SPINPARK_SCHED)
  add_subdirectory(sched ${only_on_demand})
endif()

if(SPINPARK_INSTALL)
  spinpark_install_package()
endif()

if(PROJECT_IS_TOP_LEVEL)
  if(spinpark_HAS_GLIBC AND NOT SPINPARK_LIBRARY_TESTS_ONLY)
    add_subdirectory(tools)
  endif()
  if(BUILD_TESTING)
    enable_testing()
    if(TARGET spinpark_sched)
      add_subdirectory(examples/key_value_server)
    endif()
    add_subdirectory(tests)
  endif()
  include(cmake/debian_package.cmake)
endif()
