add_subdirectory(c_api)
if(NOT spinpark_HAS_GLIBC)
  return()
endif()
add_subdirectory(preload)
add_subdirectory(profile)
if(PROJECT_IS_TOP_LEVEL)
  # The recorder's copy of the preload is compiled as one unit, which takes a third of the time.
  get_target_property(preload_sources spinpark-preload SOURCES)
  set_target_properties(spinpark-profile PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  set_source_files_properties(${preload_sources} TARGET_DIRECTORY spinpark-profile
    PROPERTIES UNITY_GROUP preload)
endif()

# Linking the preload puts it ahead of libc in the loader's search, as LD_PRELOAD does. It must stay
# even if only the program's other libraries take locks, which --as-needed would not see.
add_library(spinpark_pthread INTERFACE)
add_library(spinpark::pthread ALIAS spinpark_pthread)
set_target_properties(spinpark_pthread PROPERTIES EXPORT_NAME pthread)
set_target_properties(spinpark-preload PROPERTIES EXPORT_NAME preload)
add_library(spinpark::preload ALIAS spinpark-preload)
target_link_libraries(spinpark_pthread INTERFACE spinpark-preload)
target_link_options(spinpark_pthread INTERFACE
  "SHELL:-Wl,--push-state,--no-as-needed \"$<TARGET_FILE:spinpark::preload>\" -Wl,--pop-state")

install(TARGETS spinpark-preload spinpark_pthread EXPORT spinpark-targets)
# One word, because build systems sort a package's flags apart from its libraries.
spinpark_install_pkg_config(spinpark-pthread "Runs a program's pthread locks on spinpark"
  "-Wl,--push-state,--no-as-needed,-lspinpark-preload,--pop-state")

install(FILES gdb/spinpark.py DESTINATION ${CMAKE_INSTALL_DATADIR}/spinpark/gdb)
