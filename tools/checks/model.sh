# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# model [-h | ARGS]       run the shipped headers under the model checker

need_packages "${development_packages[@]}"
build default model_check
if (($# == 0)); then "$root/tools/check" faults --dry-run; fi
"$root/build/tests/bin/model_check" "$@"
