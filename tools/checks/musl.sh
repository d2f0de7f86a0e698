# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# musl [CTEST-ARGS]       build the C++ types and the C API for musl, and run their tests

need_packages "${musl_packages[@]}"
build musl
ctest --test-dir "$(build_folder musl)" --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
