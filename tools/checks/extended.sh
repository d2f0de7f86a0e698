# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# extended [CTEST-ARGS]   run the tests that are slow, or need other programs and compilers

need_packages "${test_packages[@]}"
build default
cd "$root" || exit
ctest --preset default --parallel "$(nproc)" --label-regex extended "$@"
