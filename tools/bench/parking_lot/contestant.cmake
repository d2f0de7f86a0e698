# Enters parking_lot if Debian's copy of it and cargo are here. Nothing is downloaded.
set(crates /usr/share/cargo/registry)
file(GLOB parking_lot_crate ${crates}/parking_lot-0.12*)
# Not cached: Debian's may be installed later, and its rustc does not work with rustup's cargo.
find_program(cargo cargo HINTS /usr/bin NO_CACHE)
cmake_path(GET cargo PARENT_PATH beside_cargo)
find_program(rustc rustc HINTS ${beside_cargo} NO_CACHE)
# A sanitizer would not see the Rust side of these locks.
if(NOT parking_lot_crate OR NOT cargo OR NOT rustc OR CMAKE_CROSSCOMPILING
   OR CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  message(STATUS "The benchmark goes without parking_lot")
  return()
endif()

# Cargo writes a lock file beside the manifest, so it works on a copy.
set(crate ${CMAKE_CURRENT_BINARY_DIR}/parking_lot)
configure_file(parking_lot/Cargo.toml ${crate}/Cargo.toml COPYONLY)
configure_file(parking_lot/lib.rs ${crate}/lib.rs COPYONLY)
file(CONFIGURE OUTPUT ${crate}/.cargo/config.toml CONTENT [[
source.crates-io.replace-with = "debian"
source.debian.directory = "${crates}"
]])
set(archive ${crate}/target/release/libparking_lot_contestant.a)
add_custom_command(OUTPUT ${archive}
  COMMAND ${CMAKE_COMMAND} -E rm -f Cargo.lock
  COMMAND ${CMAKE_COMMAND} -E env RUSTC=${rustc} CARGO_HOME=${crate}/home
          ${cargo} build --quiet --release --offline --target-dir target
  DEPENDS ${crate}/Cargo.toml ${crate}/lib.rs
  WORKING_DIRECTORY ${crate}
  VERBATIM)
target_sources(spinpark-bench PRIVATE ${archive})
target_link_libraries(spinpark-bench PRIVATE ${archive} ${CMAKE_DL_LIBS})
target_compile_definitions(spinpark-bench PRIVATE SPINPARK_BENCH_PARKING_LOT)
