find_package(doctest REQUIRED)

if(CMAKE_CROSSCOMPILING_EMULATOR)
  add_compile_definitions(
    TEST_EMULATOR="${CMAKE_CROSSCOMPILING_EMULATOR}" TEST_BUILD_FOLDER="${PROJECT_BINARY_DIR}")
endif()

if(SPINPARK_BORROWS_LIBSTDCXX)
  add_library(glibc_symbols OBJECT musl/glibc_symbols.c)
  set_target_properties(glibc_symbols PROPERTIES POSITION_INDEPENDENT_CODE ON C_VISIBILITY_PRESET hidden)
  link_libraries(glibc_symbols)
  # doctest's own folder has glibc's headers too.
  file(CREATE_LINK /usr/include/doctest ${CMAKE_CURRENT_BINARY_DIR}/doctest SYMBOLIC)
  set_target_properties(doctest::doctest PROPERTIES INTERFACE_INCLUDE_DIRECTORIES ${CMAKE_CURRENT_BINARY_DIR})
endif()

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/lib)

# doctest's macros are slow to optimize and to describe, and CI's time goes mostly on compiling.
set(quick_to_compile $<$<CONFIG:RelWithDebInfo>:-O1 -g1>)

add_library(test_support STATIC support/main.cpp)
target_include_directories(test_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_definitions(test_support PUBLIC DOCTEST_CONFIG_SUPER_FAST_ASSERTS)
target_compile_options(test_support PRIVATE $<$<CONFIG:RelWithDebInfo>:-Og -g1>)
target_link_libraries(test_support PUBLIC doctest::doctest Threads::Threads)

# What `tools/check` builds: the product, and every test without the label `extended`. That label is
# for tests that are slow to build or run, or need more than `quick_packages`.
add_custom_target(quick)
set(extended_suites bench docs model packaging programs simulator soak)
foreach(target IN ITEMS spinpark spinpark_core spinpark-cli spinpark-preload spinpark-profile spinpark_sched)
  if(TARGET ${target})
    add_dependencies(quick ${target})
  endif()
endforeach()

function(spinpark_build_if_quick name)
  get_test_property(${name} LABELS labels)
  cmake_path(GET CMAKE_CURRENT_SOURCE_DIR FILENAME suite)
  if(NOT "extended" IN_LIST labels AND NOT suite IN_LIST extended_suites)
    add_dependencies(quick ${name})
  endif()
endfunction()

# spinpark_add_test(NAME SOURCES file... [LIBRARIES target...] [EXTENDED | SOME_EXTENDED]): a doctest
# program, run by CTest. With SOME_EXTENDED, its cases in the doctest suite "extended" are a test of
# their own, NAME_extended.
function(spinpark_add_test name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "EXTENDED;SOME_EXTENDED" "" "SOURCES;LIBRARIES")
  add_executable(${name} ${arg_SOURCES})
  target_link_libraries(${name} PRIVATE test_support ${arg_LIBRARIES})
  target_compile_options(${name} PRIVATE ${quick_to_compile})
  if(arg_SOME_EXTENDED)
    add_test(NAME ${name} COMMAND ${name} --test-suite-exclude=extended)
    add_test(NAME ${name}_extended COMMAND ${name} --test-suite=extended)
    set_tests_properties(${name}_extended PROPERTIES LABELS extended)
  else()
    add_test(NAME ${name} COMMAND ${name})
  endif()
  if(arg_EXTENDED)
    set_tests_properties(${name} PROPERTIES LABELS extended)
  endif()
  # Deferred, since the caller may yet set the label.
  cmake_language(EVAL CODE "cmake_language(DEFER CALL spinpark_build_if_quick ${name})")
endfunction()

# These need none of the tools, and run under the sanitizers and an emulator too. A sanitizer's
# runtime is itself an interposer, so there the preload is left to the soak.
set(library_suites c_api locks park sanitizers sched shared_mutex soak spin_locks)
if(NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  list(APPEND library_suites preload)
endif()
if(NOT spinpark_HAS_GLIBC)
  set(SPINPARK_LIBRARY_TESTS_ONLY ON)
  set(library_suites c_api locks park shared_mutex spin_locks)
  add_compile_options(-Wno-missing-field-initializers)  # musl's structures have reserved members.
endif()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite IN LISTS suites)
  cmake_path(GET suite PARENT_PATH folder)
  cmake_path(GET folder FILENAME name)
  if(NOT SPINPARK_LIBRARY_TESTS_ONLY OR name IN_LIST library_suites)
    add_subdirectory(${folder})
    if(name IN_LIST extended_suites)
      set_property(DIRECTORY ${folder} PROPERTY LABELS extended)
    endif()
  endif()
endforeach()
