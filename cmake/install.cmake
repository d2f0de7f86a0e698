# What find_package and pkg-config read. No installed file names the prefix, so it can be moved.
if(SPINPARK_INSTALL)
  include(GNUInstallDirs)
endif()
set(spinpark_package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/spinpark)

# spinpark_install_pkg_config(NAME DESCRIPTION LIBS [CFLAG...]): writes and installs NAME.pc.
function(spinpark_install_pkg_config name description libs)
  if(NOT SPINPARK_INSTALL)
    return()
  endif()
  file(RELATIVE_PATH to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX}/)
  string(REGEX REPLACE "/$" "" to_prefix "${to_prefix}")
  # An absolute folder replaces the prefix.
  cmake_path(APPEND libdir "\${prefix}" ${CMAKE_INSTALL_LIBDIR})
  cmake_path(APPEND includedir "\${prefix}" ${CMAKE_INSTALL_INCLUDEDIR})
  list(TRANSFORM ARGN PREPEND " " OUTPUT_VARIABLE cflags)
  list(JOIN cflags "" cflags)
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
  # Before 1.0 a shared major number promises nothing, so each release says how far back it serves.
  write_basic_package_version_file(newer-version.cmake COMPATIBILITY AnyNewerVersion)
  file(READ ${PROJECT_BINARY_DIR}/newer-version.cmake accept_any_older)
  file(CONFIGURE OUTPUT spinpark-config-version.cmake @ONLY CONTENT [[
@accept_any_older@
if(PACKAGE_FIND_VERSION_COUNT GREATER 1 AND NOT PACKAGE_FIND_VERSION_RANGE
   AND PACKAGE_FIND_VERSION VERSION_LESS @oldest_version_served@)
  set(PACKAGE_VERSION_COMPATIBLE FALSE)
endif()
]])
  install(EXPORT spinpark-targets NAMESPACE spinpark:: DESTINATION ${spinpark_package_folder})
  install(FILES ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/spinpark-config.cmake
                ${PROJECT_BINARY_DIR}/spinpark-config-version.cmake
          DESTINATION ${spinpark_package_folder})
endfunction()
