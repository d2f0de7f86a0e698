add_library(soak_faults SHARED faults.cpp)
target_link_libraries(soak_faults PRIVATE spinpark_park)
# As the preload is built: an asynchronous cancellation may strike anywhere in an injected delay,
# and in a noexcept function that would end the process.
target_compile_options(soak_faults PRIVATE -fno-exceptions -fasynchronous-unwind-tables)

# Puts a target's engine on the seam. Its misuse checks are part of the test.
function(soak_use_seam target)
  target_include_directories(${target} BEFORE PRIVATE seam ..)
  target_link_libraries(${target} PRIVATE soak_faults spinpark_locks Threads::Threads)
  target_compile_options(${target} PRIVATE -UNDEBUG -O1 -g1)
endfunction()

# Compiles the sources of the product's `original` once more, as the library `copy`.
function(soak_copy copy type original)
  get_target_property(folder ${original} SOURCE_DIR)
  get_target_property(sources ${original} SOURCES)
  list(TRANSFORM sources PREPEND ${folder}/ REGEX "^[^/$]")
  add_library(${copy} ${type} ${sources})
  target_include_directories(${copy} PUBLIC $<TARGET_PROPERTY:${original},INCLUDE_DIRECTORIES>)
  target_compile_definitions(${copy} PRIVATE $<TARGET_PROPERTY:${original},COMPILE_DEFINITIONS>)
  target_compile_options(${copy} PRIVATE $<TARGET_PROPERTY:${original},COMPILE_OPTIONS>)
  set_target_properties(${copy} PROPERTIES
    UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0 EXPORT_COMPILE_COMMANDS OFF)
  soak_use_seam(${copy})
endfunction()

add_library(soak_probe OBJECT preload_probe.cpp)
soak_use_seam(soak_probe)
target_compile_definitions(soak_probe PRIVATE SPINPARK_DETAIL_PRELOAD)
soak_copy(soak_preload MODULE spinpark-preload)
target_link_libraries(soak_preload PRIVATE soak_probe)
target_link_options(soak_preload PRIVATE
  LINKER:--version-script=$<TARGET_PROPERTY:spinpark-preload,BINARY_DIR>/exports.map LINKER:-z,now)
set_target_properties(soak_preload soak_probe PROPERTIES
  CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON POSITION_INDEPENDENT_CODE ON)

add_executable(soak
  actor.cpp fiber_scenes.cpp linked_scenes.cpp main.cpp plan.cpp posix_scenes.cpp queue_report.cpp
  round.cpp)
spinpark_compile_as_one(soak)
soak_use_seam(soak)
target_link_libraries(soak PRIVATE ${CMAKE_DL_LIBS})
target_compile_definitions(soak PRIVATE
  SOAK_PROGRAM="$<TARGET_FILE:soak>" SOAK_PRELOAD="$<TARGET_FILE:soak_preload>")
add_dependencies(soak soak_preload)

spinpark_add_test(soak_hang_test SOURCES hang_test.cpp)
target_compile_options(soak_hang_test PRIVATE -O0 -U_FORTIFY_SOURCE)
target_compile_definitions(soak_hang_test PRIVATE SOAK_PROGRAM="$<TARGET_FILE:soak>")
add_dependencies(soak_hang_test soak)

if(NOT TARGET spinpark_sched)
  return()
endif()
target_compile_definitions(soak PRIVATE SOAK_HAS_FIBERS)
if(CMAKE_CXX_FLAGS MATCHES "-fsanitize=thread")
  # A copy would lack the flags that some of its files have for ThreadSanitizer.
  target_link_libraries(soak PRIVATE spinpark_sched)
else()
  find_package(Boost REQUIRED CONFIG COMPONENTS context)
  soak_copy(soak_sched OBJECT spinpark_sched)
  target_link_libraries(soak_sched PUBLIC $<TARGET_PROPERTY:spinpark_sched,LINK_LIBRARIES>)
  target_link_libraries(soak PRIVATE soak_sched)
endif()
