add_library(spinpark_locks INTERFACE)
add_library(spinpark::headers ALIAS spinpark_locks)
set_target_properties(spinpark_locks PROPERTIES EXPORT_NAME headers)
target_include_directories(spinpark_locks ${as_system_headers} INTERFACE
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_link_libraries(spinpark_locks INTERFACE $<BUILD_INTERFACE:spinpark_park>)
# CMake refuses a C++ feature in a project that has enabled only C.
target_compile_features(spinpark_locks INTERFACE $<$<BOOL:$<CXX_COMPILER_ID>>:cxx_std_20>)

install(TARGETS spinpark_locks EXPORT spinpark-targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY include/ TYPE INCLUDE)
