if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(SPINPARK_OLD_VERSIONS "GLIBC_2.2.5 {}; GLIBC_2.3.2 {}; GLIBC_2.4 {}; GLIBC_2.12 {};")
else()
  set(SPINPARK_OLD_VERSIONS "GLIBC_2.17 {};")
endif()
configure_file(exports.map.in exports.map @ONLY)

add_library(spinpark-preload SHARED
  c11_threads.cpp
  exit_report.cpp
  loaded_symbols.cpp
  pthread_cond.cpp
  pthread_cond_old.cpp
  pthread_mutex.cpp
  pthread_rwlock.cpp
  pthread_spin.cpp
  startup.cpp)
target_link_libraries(spinpark-preload PRIVATE spinpark_locks)

# It must need only libc, so it uses nothing of the C++ runtime. Thread cancellation still unwinds
# through it. Link-time optimization would lose the symbol versions.
target_compile_options(spinpark-preload PRIVATE
  -fno-exceptions -fno-rtti -fno-threadsafe-statics -fasynchronous-unwind-tables
  -fno-strict-aliasing -fno-semantic-interposition -fno-lto
  -U_GLIBCXX_ASSERTIONS)
# Bound at load, so that no lock path enters the loader.
target_link_options(spinpark-preload PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_BINARY_DIR}/exports.map
  -static-libgcc LINKER:--as-needed LINKER:-z,now LINKER:-z,nodelete LINKER:-z,defs)
set_target_properties(spinpark-preload PROPERTIES
  CXX_VISIBILITY_PRESET hidden
  VISIBILITY_INLINES_HIDDEN ON
  LINK_DEPENDS ${CMAKE_CURRENT_BINARY_DIR}/exports.map)
