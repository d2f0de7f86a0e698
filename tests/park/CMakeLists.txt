spinpark_add_test(park_test SOURCES park_test.cpp LIBRARIES spinpark_park)
