add_library(spinpark_park INTERFACE)
target_include_directories(spinpark_park ${as_system_headers} INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/include)
install(DIRECTORY include/ TYPE INCLUDE)
