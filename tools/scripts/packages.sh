# shellcheck shell=bash disable=SC2034  # The scripts that source this file use its lists.
# The Debian packages that each job needs.

# The command and the libraries.
product_packages=(
  g++ cmake ninja-build libcli11-dev libdw-dev nlohmann-json3-dev zlib1g-dev systemtap-sdt-dev
  libboost-context-dev liburing-dev
)

# Configuring and compiling the tests and the benchmark.
development_packages=(
  "${product_packages[@]}"
  doctest-dev relacy-dev libnsync-dev libabsl-dev libtbb-dev libboost-fiber-dev
)

# What the quick tests run. Nothing here may bring a service or another language's toolchain.
quick_packages=("${development_packages[@]}" jq groff-base libcap2-bin musl-tools make)

# What the extended tests run.
test_packages=(
  "${quick_packages[@]}"
  python3 default-jdk-headless zstd git memcached
  chromium golang-go firefox-esr rustc libglib2.0-dev rocksdb-tools
  libjemalloc2 libtcmalloc-minimal4 libmimalloc2.0
  php-cli faketime valgrind libc6-amd64-cross libc6-i386 qemu-user
  gdb libc6-dbg redis-tools lintian lld
  clang libclang-rt-14-dev pkgconf dpkg-dev file
)

# The benchmark builds without these. MariaDB's -core packages bring no service.
bench_packages=("${development_packages[@]}" libsqlite3-0 rocksdb-tools cargo librust-parking-lot-dev)
program_packages=(
  "${development_packages[@]}"
  sysbench libsqlite3-0 rocksdb-tools libleveldb1d python3 memcached
  mariadb-server-core mariadb-client-core default-jdk-headless zstd xz-utils pigz git
)

fuzz_packages=("${development_packages[@]}" clang libclang-rt-14-dev)
conformance_packages=("${product_packages[@]}" glibc-source xz-utils)
standard_packages=("${product_packages[@]}" gcc-12-source xz-utils)
musl_packages=(g++ cmake ninja-build doctest-dev musl-tools)
lint_packages=("${development_packages[@]}" clang-format clang-tidy jq shellcheck pkgconf libglib2.0-dev)
sanitizer_packages=("${development_packages[@]}" clang libclang-rt-14-dev llvm gdb redis-tools)
aarch64_packages=(cmake ninja-build doctest-dev systemtap-sdt-dev g++-aarch64-linux-gnu qemu-user)
