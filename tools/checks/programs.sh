# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# programs [ARGS]         time real programs with and without the preload

need_packages "${program_packages[@]}"
build default spinpark-preload spinpark-bench
exec "$(build_folder default)/bin/spinpark-bench" --programs "$@"
