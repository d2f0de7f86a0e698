# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# bench [ARGS]            build and run the benchmark

need_packages "${bench_packages[@]}"
build default spinpark-preload spinpark-bench
exec "$(build_folder default)/bin/spinpark-bench" "$@"
