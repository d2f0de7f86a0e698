# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# traffic                 simulate a mutex's cache-line transfers and futex calls, up to 256 cores

(($# == 0)) || die "traffic takes no arguments"
need_packages "${development_packages[@]}"
build default model_traffic
"$root/build/tests/bin/model_traffic"
