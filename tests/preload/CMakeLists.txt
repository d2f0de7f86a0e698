# Black-box tests: nothing here links spinpark or includes its headers.
add_executable(preload_guest guests/guest.cpp)
target_link_libraries(preload_guest PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
set(libraries deep_plugin early_library forking_library forwarder locking_malloc)
foreach(library IN LISTS libraries)
  add_library(${library} MODULE guests/${library}.cpp)
  target_link_libraries(${library} PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
endforeach()
add_library(forwarder_with_old_hash MODULE guests/forwarder.cpp)
target_link_options(forwarder_with_old_hash PRIVATE LINKER:--hash-style=sysv)
add_library(freestanding_library MODULE guests/freestanding_library.c)
target_link_options(freestanding_library PRIVATE -nostdlib)
add_library(resolving_library MODULE guests/resolving_library.c)
add_library(next_finder SHARED guests/next_finder.cpp)
add_library(dlsym_seeker MODULE guests/version_seeker.c)
add_library(lock_seeker MODULE guests/version_seeker.c)
target_compile_definitions(lock_seeker PRIVATE REPLACES_A_LOCK_FUNCTION)
list(APPEND libraries
  dlsym_seeker forwarder_with_old_hash freestanding_library lock_seeker resolving_library)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_library(versioned_interposer MODULE guests/versioned_interposer.c)
  target_link_options(versioned_interposer PRIVATE
    LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/guests/versioned_interposer.map)
  list(APPEND libraries versioned_interposer)
endif()

file(GENERATE OUTPUT $<TARGET_FILE_DIR:early_library>/gconv-modules
  CONTENT "module INTERNAL LOCKING// libearly_library 1\n")
add_executable(converter guests/converter.c)
add_executable(confined_guest guests/confined_guest.cpp)
add_executable(plugin_host guests/plugin_host.cpp)
target_link_libraries(plugin_host PRIVATE next_finder)
add_executable(c_plugin_host guests/c_plugin_host.c)
set_target_properties(plugin_host c_plugin_host PROPERTIES BUILD_RPATH $<TARGET_FILE_DIR:deep_plugin>)
foreach(guest IN ITEMS confined_guest plugin_host deep_plugin forking_library)
  target_compile_options(${guest} PRIVATE ${quick_to_compile})
endforeach()

set(guest_paths
  PRELOAD_PATH="$<TARGET_FILE:spinpark-preload>"
  GUEST_PATH="$<TARGET_FILE:preload_guest>"
  LIBRARY_FOLDER="$<TARGET_FILE_DIR:forwarder>")

add_executable(preload_test
  bypass_test.cpp cancellation_test.cpp condition_test.cpp interface_test.cpp interrupted_test.cpp
  lifetime_test.cpp mutex_test.cpp process_test.cpp queue_test.cpp real_time_test.cpp rwlock_test.cpp
  semaphore_test.cpp)
spinpark_compile_as_one(preload_test)
target_compile_options(preload_test PRIVATE ${quick_to_compile})
target_link_libraries(preload_test PRIVATE test_support ${CMAKE_DL_LIBS})
target_compile_definitions(preload_test PRIVATE ${guest_paths}
  CONFINED_GUEST_PATH="$<TARGET_FILE:confined_guest>"
  CONVERTER_PATH="$<TARGET_FILE:converter>"
  PLUGIN_HOST_PATH="$<TARGET_FILE:plugin_host>"
  C_PLUGIN_HOST_PATH="$<TARGET_FILE:c_plugin_host>"
  EARLY_LIBRARY_PATH="$<TARGET_FILE:early_library>"
  FORWARDER_PATH="$<TARGET_FILE:forwarder>"
  LOCKING_MALLOC_PATH="$<TARGET_FILE:locking_malloc>"
  READELF_PATH="${CMAKE_READELF}")
add_dependencies(preload_test spinpark-preload preload_guest confined_guest plugin_host
  c_plugin_host converter ${libraries})

add_executable(shared_memory_guest guests/shared_memory.cpp)
target_link_libraries(shared_memory_guest PRIVATE Threads::Threads)
target_sources(preload_test PRIVATE shared_memory_test.cpp)
target_compile_definitions(preload_test PRIVATE
  SHARED_MEMORY_GUEST_PATH="$<TARGET_FILE:shared_memory_guest>")
add_dependencies(preload_test shared_memory_guest)

foreach(change IN ITEMS mutex condition rwlock spin_lock new_function nothing)
  add_library(changed_${change} MODULE guests/changed_libc.cpp)
  target_compile_definitions(changed_${change} PRIVATE CHANGE=${change})
  target_link_libraries(changed_${change} PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
  add_dependencies(preload_test changed_${change})
endforeach()
target_link_options(changed_new_function PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/guests/changed_libc.map)

foreach(policy IN ITEMS adaptive fair park)
  add_test(NAME preload_${policy} COMMAND preload_test)
  set_tests_properties(preload_${policy} PROPERTIES
    ENVIRONMENT "LD_PRELOAD=$<TARGET_FILE:spinpark-preload>;SPINPARK_POLICY=${policy}")
endforeach()
set_tests_properties(preload_fair preload_park PROPERTIES LABELS extended)
add_dependencies(quick preload_test)

if(CMAKE_CROSSCOMPILING OR SPINPARK_LIBRARY_TESTS_ONLY)
  return()
endif()

# Debian's own libc has a backport of 2.41's condition layout. Its libc for cross-compiling has the
# stock layout of 2.34 to 2.40, and runs natively.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(stock_libc /usr/x86_64-linux-gnu/lib)
  foreach(policy IN ITEMS adaptive park)
    add_test(NAME preload_stock_libc_${policy}
      COMMAND ${stock_libc}/ld-linux-x86-64.so.2 --library-path ${stock_libc} $<TARGET_FILE:preload_test>)
    set_tests_properties(preload_stock_libc_${policy} PROPERTIES LABELS extended ENVIRONMENT
      "LD_PRELOAD=$<TARGET_FILE:spinpark-preload>;SPINPARK_POLICY=${policy};PRELOAD_TEST_LIBC=${stock_libc}")
  endforeach()
endif()

add_executable(racer guests/racer.c)
target_compile_options(racer PRIVATE -gdwarf-4)  # Valgrind cannot read Clang's DWARF 5.
spinpark_add_test(preload_with_other_tools EXTENDED SOURCES other_tools_test.cpp)
target_compile_definitions(preload_with_other_tools PRIVATE ${guest_paths}
  PLUGIN_HOST_PATH="$<TARGET_FILE:plugin_host>"
  RACER_PATH="$<TARGET_FILE:racer>")
add_dependencies(preload_with_other_tools
  spinpark-preload preload_guest deep_plugin plugin_host racer)
if(CMAKE_C_COMPILER_ID STREQUAL GNU)
  add_executable(sanitized_racer guests/racer.c)
  target_compile_options(sanitized_racer PRIVATE -fsanitize=thread)
  target_link_options(sanitized_racer PRIVATE -fsanitize=thread)
  target_compile_definitions(preload_with_other_tools PRIVATE
    SANITIZED_RACER_PATH="$<TARGET_FILE:sanitized_racer>")
  add_dependencies(preload_with_other_tools sanitized_racer)
endif()
