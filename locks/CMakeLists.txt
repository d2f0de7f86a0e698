add_library(spinpark_locks INTERFACE)
add_library(spinpark::headers ALIAS spinpark_locks)
set_target_properties(spinpark_locks PROPERTIES EXPORT_NAME headers)
target_include_directories(spinpark_locks ${as_system_headers} INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_link_libraries(spinpark_locks INTERFACE $<BUILD_INTERFACE:spinpark_park>)
# CMake refuses a C++ feature in a project that has enabled only C.
target_compile_features(spinpark_locks INTERFACE $<$<BOOL:$<CXX_COMPILER_ID>>:cxx_std_20>)

# Sets what a library needs that C programs link: nothing of the C++ runtime, and no compiler's own
# byte code.
function(spinpark_need_only_libc target)
  target_compile_options(${target} PRIVATE
    -fno-exceptions -fno-rtti -fno-threadsafe-statics -fno-strict-aliasing -fno-lto
    -U_GLIBCXX_ASSERTIONS)
  set_target_properties(${target} PROPERTIES
    POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
endfunction()

# Always static: its symbols change with each release, and libspinpark's soname does not.
add_library(spinpark_core STATIC src/slow_paths.cpp)
set_target_properties(spinpark_core PROPERTIES OUTPUT_NAME spinpark-core EXPORT_NAME core)
target_link_libraries(spinpark_core PUBLIC spinpark_locks)
target_compile_definitions(spinpark_core PRIVATE SPINPARK_DETAIL_ARCHIVE INTERFACE SPINPARK_COMPILED)
spinpark_need_only_libc(spinpark_core)

install(TARGETS spinpark_core EXPORT spinpark-targets)
install(TARGETS spinpark_locks EXPORT spinpark-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY include/ TYPE INCLUDE)
