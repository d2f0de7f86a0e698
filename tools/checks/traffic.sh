# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# traffic [-h | ARGS]     simulate a lock on a many-core machine

need_packages "${development_packages[@]}"
build default simulator
"$root/build/tests/bin/simulator" "$@"
