# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# sanitize [tsan|asan]    run the libraries' tests and a short soak under the sanitizers

presets=("$@")
(($# > 0)) || presets=(tsan asan)
for preset in "${presets[@]}"; do
  [[ $preset == [at]san ]] || die "there is no sanitizer named '$preset'; use tsan or asan"
done
need_packages "${sanitizer_packages[@]}"

# These runtimes cannot start where the kernel randomizes addresses widely. A container may forbid
# turning that off, and they may then work all the same.
fixed_addresses=(setarch --addr-no-randomize)
"${fixed_addresses[@]}" true 2>/dev/null || fixed_addresses=()

export TSAN_OPTIONS="halt_on_error=1 atexit_sleep_ms=0 ${TSAN_OPTIONS-}"
export UBSAN_OPTIONS="print_stacktrace=1 ${UBSAN_OPTIONS-}"

status=0
for preset in "${presets[@]}"; do
  GLIBC_TUNABLES=glibc.malloc.hugetlb=1 build "$preset" tests/all # Spares Clang many page faults.
  folder=$(build_folder "$preset")
  run=("${fixed_addresses[@]}" env)
  suite=(ctest --test-dir "$folder" --output-on-failure --no-tests=error --parallel "$(nproc)")
  if [[ $preset == tsan ]]; then
    # Each of the two longest runs once. The soak has fibers without the annotations.
    "${run[@]}" "${suite[@]}" --exclude-regex spin_locks || status=1
    say "once more, with the mutex annotations off"
    run+=("LD_PRELOAD=$folder/tests/lib/libno_annotations.so")
    suite+=(--exclude-regex sched)
  fi
  "${run[@]}" "${suite[@]}" || status=1
  "${run[@]}" "$folder/tests/bin/soak" each || status=1
done
exit "$status"
