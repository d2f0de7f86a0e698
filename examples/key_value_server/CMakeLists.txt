add_executable(key-value-server main.cpp)
target_link_libraries(key-value-server PRIVATE spinpark::sched)
