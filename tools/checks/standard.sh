# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# standard [PATTERN]      run libstdc++'s own tests of the standard's locks against ours

(($# <= 1)) || die "standard takes one pattern, not $#"
need_packages "${standard_packages[@]}"
build product spinpark_core
folder=$(build_folder product)/standard
mkdir -p "$folder"
cd "$folder" || exit
exec 9<. && flock 9
"$root/tests/conformance/run-libstdc++-tests" ../lib/libspinpark-core.a "${1:-.}" 9<&-
