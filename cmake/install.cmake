# What find_package and pkg-config read. No installed file names the prefix, so it can be moved.
if(SPINPARK_INSTALL)
  include(GNUInstallDirs)
endif()
set(spinpark_package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/spinpark)

# spinpark_install_pkg_config(NAME DESCRIPTION LIBS): writes and installs NAME.pc.
function(spinpark_install_pkg_config name description libs)
  if(NOT SPINPARK_INSTALL)
    return()
  endif()
  file(RELATIVE_PATH to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX}/)
  string(REGEX REPLACE "/$" "" to_prefix "${to_prefix}")
  # An absolute folder replaces the prefix.
  cmake_path(APPEND libdir "\${prefix}" ${CMAKE_INSTALL_LIBDIR})
  cmake_path(APPEND includedir "\${prefix}" ${CMAKE_INSTALL_INCLUDEDIR})
  configure_file(${CMAKE_CURRENT_FUNCTION_LIST_DIR}/library.pc.in ${name}.pc @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()

# spinpark_install_component(NAME TARGET...): installs an optional component with an export file of
# its own. find_package(spinpark COMPONENTS NAME) succeeds if that defines spinpark::NAME.
function(spinpark_install_component name)
  if(NOT SPINPARK_INSTALL)
    return()
  endif()
  install(TARGETS ${ARGN} EXPORT spinpark-${name}-targets)
  install(EXPORT spinpark-${name}-targets NAMESPACE spinpark:: DESTINATION ${spinpark_package_folder})
endfunction()

# Installs the export set `spinpark-targets`, and the files that lead find_package to it.
function(spinpark_install_package)
  include(CMakePackageConfigHelpers)
  write_basic_package_version_file(spinpark-config-version.cmake COMPATIBILITY SameMajorVersion)
  install(EXPORT spinpark-targets NAMESPACE spinpark:: DESTINATION ${spinpark_package_folder})
  install(FILES ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/spinpark-config.cmake
                ${PROJECT_BINARY_DIR}/spinpark-config-version.cmake
          DESTINATION ${spinpark_package_folder})
endfunction()
