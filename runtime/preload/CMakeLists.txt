# spinpark_add_preload(NAME EXPORTS): a library built from the preload's sources. EXPORTS is a line
# for its version script.
function(spinpark_add_preload name exports)
  if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
    set(SPINPARK_OLD_VERSIONS "GLIBC_2.2.5 {}; GLIBC_2.3.2 {}; GLIBC_2.3.4 {}; GLIBC_2.4 {}; GLIBC_2.12 {};")
  else()
    set(SPINPARK_OLD_VERSIONS "GLIBC_2.17 {};")
  endif()
  configure_file(${CMAKE_CURRENT_FUNCTION_LIST_DIR}/exports.map.in exports.map @ONLY)

  # What every process runs comes first, so that its code and variables take few page faults.
  set(sources
    first_page.cpp
    loaded_symbols.cpp
    string_functions.cpp
    watched_calls.cpp
    statistics_lines.cpp
    status.cpp
    startup.cpp
    libc_check.cpp
    c11_threads.cpp
    old_names.cpp
    pthread_cond.cpp
    pthread_cond_old.cpp
    pthread_mutex.cpp
    pthread_rwlock.cpp
    pthread_spin.cpp
    redirection.cpp
    semaphore.cpp)
  list(TRANSFORM sources PREPEND ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/)
  add_library(${name} SHARED ${sources})
  target_compile_definitions(${name} PRIVATE SPINPARK_DETAIL_PRELOAD)
  target_link_libraries(${name} PRIVATE spinpark_locks)

  # It must need only libc, so it uses nothing of the C++ runtime. Thread cancellation still unwinds
  # through it. Link-time optimization would lose the symbol versions.
  target_compile_options(${name} PRIVATE
    -fno-exceptions -fno-rtti -fno-threadsafe-statics -fasynchronous-unwind-tables
    -fno-strict-aliasing -fno-semantic-interposition -fno-lto
    -U_GLIBCXX_ASSERTIONS)
  # Bound at load, so that no lock path enters the loader. Each segment adds to the time of loading.
  target_link_options(${name} PRIVATE
    LINKER:--version-script=${CMAKE_CURRENT_BINARY_DIR}/exports.map
    -static-libgcc LINKER:--as-needed LINKER:-z,now LINKER:-z,nodelete LINKER:-z,defs
    LINKER:--hash-style=gnu LINKER:-z,noseparate-code)
  set_target_properties(${name} PROPERTIES
    CXX_VISIBILITY_PRESET hidden
    VISIBILITY_INLINES_HIDDEN ON
    LINK_DEPENDS ${CMAKE_CURRENT_BINARY_DIR}/exports.map)
endfunction()

spinpark_add_preload(spinpark-preload "")
