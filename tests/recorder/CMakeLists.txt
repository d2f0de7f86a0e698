# The guests are preloaded, traced and unwound, which a sanitizer or an emulator would get between.
if(CMAKE_CROSSCOMPILING OR CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  return()
endif()

# The guests are built as distributions build, and once as a developer does.
function(add_recorder_guest name source)
  add_executable(${name} guests/${source})
  target_include_directories(${name} PRIVATE ..)
  target_link_libraries(${name} PRIVATE spinpark_locks ${CMAKE_DL_LIBS})
  target_compile_options(${name} PRIVATE -g0 -fvisibility=hidden ${ARGN})
endfunction()
add_recorder_guest(recorder_optimized locks.cpp -O2 -fomit-frame-pointer -fPIE)
add_recorder_guest(recorder_unoptimized locks.cpp -O0 -fno-pie)
add_recorder_guest(recorder_guest processes.cpp -O2 -fomit-frame-pointer -fPIE)
add_recorder_guest(recorder_debugged debugged.cpp -O0 -g)
target_link_options(recorder_optimized PRIVATE -pie)
target_link_options(recorder_guest PRIVATE -pie)
target_link_options(recorder_unoptimized PRIVATE -no-pie)

foreach(size IN ITEMS 256 4000)
  add_library(recorder_plugin_${size} MODULE guests/plugin.cpp)
  target_compile_definitions(recorder_plugin_${size} PRIVATE FRAME_SIZE=${size})
  target_compile_options(recorder_plugin_${size} PRIVATE -O2 -fomit-frame-pointer)
  target_link_options(recorder_plugin_${size} PRIVATE LINKER:--build-id=sha1)
endforeach()
set(plugin_paths
  SMALL_PLUGIN_PATH="$<TARGET_FILE:recorder_plugin_256>"
  LARGE_PLUGIN_PATH="$<TARGET_FILE:recorder_plugin_4000>")
target_compile_definitions(recorder_guest PRIVATE ${plugin_paths})

spinpark_add_test(recorder_test EXTENDED SOURCES locks_test.cpp processes_test.cpp tracing_test.cpp)
spinpark_compile_as_one(recorder_test)
target_include_directories(recorder_test PRIVATE ${PROJECT_SOURCE_DIR}/runtime)
target_link_libraries(recorder_test PRIVATE spinpark_park)
target_compile_options(recorder_test PRIVATE -O0)
target_compile_definitions(recorder_test PRIVATE ${plugin_paths}
  PROFILE_PATH="$<TARGET_FILE:spinpark-profile>"
  PRELOAD_PATH="$<TARGET_FILE:spinpark-preload>"
  OPTIMIZED_PATH="$<TARGET_FILE:recorder_optimized>"
  UNOPTIMIZED_PATH="$<TARGET_FILE:recorder_unoptimized>"
  GUEST_PATH="$<TARGET_FILE:recorder_guest>"
  LOCKING_MALLOC_PATH="$<TARGET_FILE:locking_malloc>"
  DEBUGGED_PATH="$<TARGET_FILE:recorder_debugged>"
  PRINTERS_PATH="${PROJECT_SOURCE_DIR}/runtime/gdb/spinpark.py"
  NM_PATH="${CMAKE_NM}"
  READELF_PATH="${CMAKE_READELF}")
add_dependencies(recorder_test spinpark-profile spinpark-preload recorder_optimized
  recorder_unoptimized recorder_guest recorder_plugin_256 recorder_plugin_4000 locking_malloc
  recorder_debugged)

if(TARGET spinpark_sched)
  add_recorder_guest(recorder_fibers fibers.cpp -O1)
  target_link_libraries(recorder_fibers PRIVATE spinpark_sched)
  target_compile_definitions(recorder_test PRIVATE FIBERS_PATH="$<TARGET_FILE:recorder_fibers>")
  add_dependencies(recorder_test recorder_fibers)
endif()
