add_library(spinpark_locks INTERFACE)
target_include_directories(spinpark_locks INTERFACE $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_link_libraries(spinpark_locks INTERFACE spinpark_park)
install(DIRECTORY include/ TYPE INCLUDE)
