# Builds for musl on Debian, with musl-tools. Debian has no C++ library for musl, so this borrows the
# one built for glibc. libspinpark uses only its headers. A musl system needs none of this.
set(musl ${CMAKE_HOST_SYSTEM_PROCESSOR}-linux-musl)
set(gnu ${CMAKE_HOST_SYSTEM_PROCESSOR}-linux-gnu)
execute_process(COMMAND g++ -dumpversion OUTPUT_VARIABLE gcc OUTPUT_STRIP_TRAILING_WHITESPACE)

set(CMAKE_C_COMPILER musl-gcc)
set(CMAKE_CXX_COMPILER g++)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
string(JOIN " " CMAKE_CXX_FLAGS_INIT
  -specs=/usr/lib/${musl}/musl-gcc.specs -nostdinc -static-libstdc++ -Wl,--eh-frame-hdr
  -isystem/usr/include/c++/${gcc} -isystem/usr/include/${gnu}/c++/${gcc}
  -isystem/usr/include/${musl} -isystem/usr/lib/gcc/${gnu}/${gcc}/include
  "-include \"${CMAKE_CURRENT_LIST_DIR}/prelude.hpp\"")

set(SPINPARK_SCHED OFF CACHE BOOL "Debian has no Boost.Context or liburing for musl")
set(SPINPARK_BORROWS_LIBSTDCXX ON)
