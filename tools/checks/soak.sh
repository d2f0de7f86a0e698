# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# soak MINUTES [ARGS]     stress every lock with injected faults; ARGS are --seed N or --repeat N

need_packages "${development_packages[@]}"
build default soak
exec "$(build_folder default)/tests/bin/soak" "$@"
