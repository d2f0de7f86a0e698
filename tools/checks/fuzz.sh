# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# fuzz [SECONDS]          fuzz the profile reader and the report formats, for 90 s by default

seconds=${1-90}
[[ $seconds =~ ^[1-9][0-9]*$ ]] || die "'$seconds' is not a number of seconds"
need_packages "${fuzz_packages[@]}"
build fuzz profile_fuzzer
folder=$(build_folder fuzz)
mkdir -p "$folder/corpus"
# Noting each allocation's stack, and weighing inputs by entropy, would take much of the time. To
# see those stacks, run the fuzzer on the input that failed.
export ASAN_OPTIONS=malloc_context_size=0:quarantine_size_mb=16:allocator_release_to_os_interval_ms=-1
exec "$folder/tests/bin/profile_fuzzer" -max_total_time="$seconds" -max_len=1024 -len_control=0 \
  -entropic=0 -print_funcs=0 -timeout=10 -artifact_prefix="$folder/" "$folder/corpus"
