add_library(spinpark_park INTERFACE)
target_include_directories(spinpark_park INTERFACE $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_compile_features(spinpark_park INTERFACE cxx_std_20)
install(DIRECTORY include/ TYPE INCLUDE)
