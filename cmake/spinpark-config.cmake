# Read by find_package(spinpark). Defines the targets of every component that is installed.
include("${CMAKE_CURRENT_LIST_DIR}/spinpark-targets.cmake")

file(GLOB _spinpark_exports "${CMAKE_CURRENT_LIST_DIR}/spinpark-*-targets.cmake")
foreach(_spinpark_export IN LISTS _spinpark_exports)
  include("${_spinpark_export}")
endforeach()

foreach(_spinpark_component IN LISTS spinpark_FIND_COMPONENTS)
  if(TARGET spinpark::${_spinpark_component})
    set(spinpark_${_spinpark_component}_FOUND TRUE)
  else()
    set(spinpark_${_spinpark_component}_FOUND FALSE)
    if(spinpark_FIND_REQUIRED_${_spinpark_component})
      set(spinpark_FOUND FALSE)
      set(spinpark_NOT_FOUND_MESSAGE "This install has no component \"${_spinpark_component}\".")
    endif()
  endif()
endforeach()

unset(_spinpark_exports)
unset(_spinpark_export)
unset(_spinpark_component)
