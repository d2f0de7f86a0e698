if(TARGET spinpark_sched)
  find_package(Boost REQUIRED CONFIG COMPONENTS fiber)
  target_link_libraries(spinpark-bench PRIVATE spinpark_sched Boost::fiber)
else()
  set_source_files_properties(families/fibers.cpp families/fiber_echo.cpp families/fiber_files.cpp
    PROPERTIES HEADER_FILE_ONLY ON)
endif()
