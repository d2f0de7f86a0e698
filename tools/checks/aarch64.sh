# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# aarch64 [CTEST-ARGS]    cross-build the libraries' and the preload's tests, and run them under QEMU

need_packages "${aarch64_packages[@]}"
build aarch64 tests/all
folder=$(build_folder aarch64)
export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
ctest --test-dir "$folder" --output-on-failure --no-tests=error --parallel "$(nproc)" "$@"
(($# > 0)) || qemu-aarch64 "$folder/tests/bin/soak" each
