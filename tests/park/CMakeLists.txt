spinpark_add_test(park_test SOURCES cpu_allowance_test.cpp park_test.cpp LIBRARIES spinpark_park)
