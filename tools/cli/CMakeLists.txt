find_package(CLI11 REQUIRED)

# Starting a program under the preload, for every subcommand that does so.
add_library(spinpark_launch STATIC
  child.cpp elf_file.cpp launch.cpp obstacle.cpp preload.cpp program.cpp)
spinpark_compile_as_one(spinpark_launch)
target_include_directories(spinpark_launch PUBLIC .. ${PROJECT_SOURCE_DIR}/runtime)
target_link_libraries(spinpark_launch PUBLIC spinpark_park)
cmake_path(RELATIVE_PATH CMAKE_INSTALL_FULL_LIBDIR BASE_DIRECTORY ${CMAKE_INSTALL_FULL_BINDIR}
           OUTPUT_VARIABLE installed_library_folder)
target_compile_definitions(spinpark_launch PRIVATE
                           SPINPARK_INSTALLED_LIBRARY_FOLDER="${installed_library_folder}")

add_library(spinpark_compare STATIC compare.cpp verdict.cpp)
spinpark_compile_as_one(spinpark_compare)
target_link_libraries(spinpark_compare PUBLIC spinpark_launch)

add_library(spinpark_status STATIC running_process.cpp status.cpp)
spinpark_compile_as_one(spinpark_status)
target_link_libraries(spinpark_status PUBLIC spinpark_launch)

add_executable(spinpark-cli main.cpp)
set_target_properties(spinpark-cli PROPERTIES OUTPUT_NAME spinpark)
target_compile_definitions(spinpark-cli PRIVATE SPINPARK_VERSION="${PROJECT_VERSION}")
target_link_libraries(spinpark-cli PRIVATE
  spinpark_compare spinpark_profiler spinpark_status CLI11::CLI11)
add_dependencies(spinpark-cli spinpark-preload spinpark-profile)
install(TARGETS spinpark-cli)
install(FILES spinpark.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES completion.sh DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
        RENAME spinpark)

# Optimizing CLI11 would be most of a first build's time, and it parses a few words.
set_source_files_properties(main.cpp PROPERTIES COMPILE_OPTIONS "-O0;-U_FORTIFY_SOURCE")
