add_library(spinpark c_api.cpp)
add_library(spinpark::spinpark ALIAS spinpark)
target_include_directories(spinpark ${as_system_headers} PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_link_libraries(spinpark PUBLIC spinpark_locks)

# C programs link it, so it uses nothing of the C++ runtime and holds no compiler's own byte code.
target_compile_options(spinpark PRIVATE
  -fno-exceptions -fno-rtti -fno-threadsafe-statics -fno-strict-aliasing -fno-lto
  -U_GLIBCXX_ASSERTIONS)
target_link_options(spinpark PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map -static-libgcc LINKER:--as-needed)
set_target_properties(spinpark PROPERTIES
  VERSION ${PROJECT_VERSION}
  SOVERSION ${PROJECT_VERSION_MAJOR}
  POSITION_INDEPENDENT_CODE ON
  CXX_VISIBILITY_PRESET hidden
  VISIBILITY_INLINES_HIDDEN ON
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

install(TARGETS spinpark EXPORT spinpark-targets)
install(DIRECTORY include/ TYPE INCLUDE)
spinpark_install_pkg_config(spinpark "Locks for C and C++20" "-lspinpark -pthread")
