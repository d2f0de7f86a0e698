# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# conformance [PATTERN]   run glibc's own lock tests under the preload

list=$root/tests/conformance/glibc-tests.txt
pattern=${1:-.}
(($# <= 1)) || die "conformance takes one pattern, not $#"

# tests_run HOW: the listed tests that match the pattern and whose first word matches HOW.
tests_run() { sed -En "s/^($1) //p" "$list" | grep -E -- "$pattern" || true; }
mapfile -t busy < <(tests_run busy)
mapfile -t together < <(tests_run 'one-cpu|together')
tests=("${busy[@]}" "${together[@]}")
((${#tests[@]} > 0)) || die "no test in $list matches '$pattern'"

need_packages "${conformance_packages[@]}"
build product spinpark-preload
folder=$(build_folder product)/conformance
mkdir -p "$folder"
cd "$folder" || exit
exec 9<. && flock 9
"$root/tests/conformance/build-glibc-tests" "${tests[@]}"

# Relative, because LD_PRELOAD cannot hold a checkout's path with a space in it. No test changes
# folder before it starts another program.
library=../lib/libspinpark-preload.so
unset SPINPARK_STATS
# The loader only warns about a library that it cannot load, and every test would then pass.
[[ $(LD_PRELOAD=$library SPINPARK_STATS=1 /bin/true 2>&1) == 'spinpark: '* ]] ||
  die "$library does not load"
noise=$(LD_PRELOAD=$library /bin/true 2>&1)
[[ -z $noise ]] || die "$library does not load silently: $noise"

# glibc's driver ends a test that hangs, and its limits assume an idle machine.
export TIMEOUTFACTOR=8

run_test() {
  local status=0 start=$SECONDS cpus
  cpus=$(sed -n 's/^Cpus_allowed_list:\s*//p' /proc/self/status)
  if grep -qx "one-cpu $1" "$list"; then cpus=${cpus%%[,-]*}; fi
  # For tests that have no driver or no useful limit. The driver kills its child on SIGINT.
  timeout --signal INT --kill-after 5 400 taskset --cpu-list "$cpus" env LD_PRELOAD="$library" \
    "bin/$1" >"logs/$1" 2>&1 </dev/null 9<&- || status=$?
  echo "exit status $status after $((SECONDS - start)) s" >>"logs/$1"
  if ((status == 0)); then
    touch "passed/$1"
  else
    echo "FAIL $1"$'\n'"$(tail -n 10 "logs/$1" | sed 's/^/    /')"
  fi
}
export -f run_test
export library list

# run_tests AT-ONCE NAME...
run_tests() {
  # shellcheck disable=SC2016  # The inner shell expands $1.
  echo "${@:2}" | xargs -r -n 1 -P "$1" bash -c 'run_test "$1"' run_test
}

rm -rf logs passed
mkdir logs passed
say "running ${#tests[@]} tests; their logs go to $folder/logs"
run_tests $(($(nproc) + 1)) "${busy[@]}"
run_tests $((2 * $(nproc) + 3)) "${together[@]}"

# Only passes are recorded, so a test that never started counts as failed.
passed=$(find passed -type f | wc -l)
echo "$passed passed, $((${#tests[@]} - passed)) failed"
((passed == ${#tests[@]}))
