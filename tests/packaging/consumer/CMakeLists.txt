# Somebody else's project. LANGUAGES and PROGRAMS say what it is made of, and one of REPOSITORY and
# FOLDER, or neither, where it gets spinpark.
cmake_minimum_required(VERSION 3.22)
project(consumer LANGUAGES ${LANGUAGES})
set(CMAKE_CXX_STANDARD 11)
add_compile_options(-Wall -Wextra -Wpedantic -Wredundant-decls -Werror
  "$<$<COMPILE_LANGUAGE:CXX>:-Weffc++;-Wold-style-cast>")
add_link_options(LINKER:--as-needed)

if(REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(spinpark GIT_REPOSITORY ${REPOSITORY} GIT_TAG main)
  get_cmake_property(cache_before CACHE_VARIABLES)
  FetchContent_MakeAvailable(spinpark)
  # What is left are the entries that CMake makes for any project.
  get_cmake_property(leaked CACHE_VARIABLES)
  list(REMOVE_ITEM leaked ${cache_before})
  list(FILTER leaked EXCLUDE REGEX "^(FETCHCONTENT_|GIT_|spinpark_.*(_DIR|_TOP_LEVEL|_LIB_DEPENDS)$)")
  if(leaked OR CMAKE_BUILD_TYPE)
    message(FATAL_ERROR "spinpark left cache entries: ${leaked} ${CMAKE_BUILD_TYPE}")
  endif()
elseif(FOLDER)
  add_subdirectory(${FOLDER} spinpark)
else()
  find_package(spinpark ${WANTED_VERSION} REQUIRED COMPONENTS ${COMPONENTS})
endif()

if("c" IN_LIST PROGRAMS)
  add_executable(uses_c uses_c.c)
  target_link_libraries(uses_c PRIVATE spinpark::spinpark)
  # Even the static library can be part of a shared one.
  add_library(c_plugin MODULE uses_c.c)
  target_link_libraries(c_plugin PRIVATE spinpark::spinpark)
endif()

if("cpp" IN_LIST PROGRAMS)
  add_executable(uses_cpp uses_cpp.cpp)
  list(TRANSFORM COMPONENTS PREPEND spinpark::)
  target_link_libraries(uses_cpp PRIVATE spinpark::spinpark ${COMPONENTS})
endif()

if("pthread" IN_LIST PROGRAMS)
  add_library(plain_library SHARED plain_library.c)
  add_executable(plain_program plain_program.c)
  target_link_libraries(plain_program PRIVATE plain_library spinpark::pthread)
endif()
