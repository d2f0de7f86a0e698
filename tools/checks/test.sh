# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# test [CTEST-ARGS]       build everything and run the test suite

need_packages "${test_packages[@]}"
build default
cd "$root" || exit
ctest --preset default --parallel "$(nproc)" "$@"
