# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# test [CTEST-ARGS]       build the product and run its quick tests; -R NAME finds any test

need_packages "${quick_packages[@]}"
with_folder_locked default configure default
cd "$root" || exit
selection=(--label-exclude extended)
targets=(quick)
if [[ " $* " == *' -R'* || " $* " == *' --tests-regex'* ]] &&
  [[ $(ctest --preset default --show-only --label-regex extended "$@" 2>&1) == *'Test '*'#'* ]]; then
  need_packages "${test_packages[@]}"
  selection=() targets=()
fi
build default "${targets[@]}"
# The tests sleep for much of their time.
ctest --preset default --parallel $((2 * $(nproc))) "${selection[@]}" "$@"
