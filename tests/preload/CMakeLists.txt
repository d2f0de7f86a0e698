# Black-box tests: nothing here links spinpark or includes its headers.
add_executable(preload_guest guests/guest.cpp)
target_link_libraries(preload_guest PRIVATE Threads::Threads)
foreach(library IN ITEMS early_library forwarder locking_malloc)
  add_library(${library} MODULE guests/${library}.cpp)
  target_link_libraries(${library} PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
endforeach()

add_executable(preload_test
  cancellation_test.cpp condition_test.cpp interface_test.cpp lifetime_test.cpp mutex_test.cpp
  process_test.cpp queue_test.cpp rwlock_test.cpp semaphore_test.cpp)
spinpark_compile_as_one(preload_test)
target_compile_options(preload_test PRIVATE ${quick_to_compile})
target_link_libraries(preload_test PRIVATE test_support ${CMAKE_DL_LIBS})
target_compile_definitions(preload_test PRIVATE
  PRELOAD_PATH="$<TARGET_FILE:spinpark-preload>"
  GUEST_PATH="$<TARGET_FILE:preload_guest>"
  EARLY_LIBRARY_PATH="$<TARGET_FILE:early_library>"
  FORWARDER_PATH="$<TARGET_FILE:forwarder>"
  LOCKING_MALLOC_PATH="$<TARGET_FILE:locking_malloc>"
  READELF_PATH="${CMAKE_READELF}")
add_dependencies(preload_test spinpark-preload preload_guest early_library forwarder locking_malloc)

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
target_compile_definitions(preload_test PRIVATE
  CHANGED_LIBC_FOLDER="$<TARGET_FILE_DIR:changed_nothing>")

foreach(policy IN ITEMS adaptive fair park)
  add_test(NAME preload_${policy} COMMAND preload_test)
  set_tests_properties(preload_${policy} PROPERTIES
    ENVIRONMENT "LD_PRELOAD=$<TARGET_FILE:spinpark-preload>;SPINPARK_POLICY=${policy}")
endforeach()
