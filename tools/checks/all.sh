# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# all [--skip-quick]      run all that CI does; installs a browser, a JVM, Go, Rust and more

[[ $# == 0 || $* == --skip-quick ]] || die "all takes only --skip-quick, not '$*'"
check=$root/tools/check
status=0
summary=()

# stage NAME COMMAND...: all stages run, whichever fail.
stage() {
  echo "== $1"
  local start=$SECONDS result=passed
  "${@:2}" || result=FAILED status=1
  summary+=("$(printf '%-12s %s in %d s' "$1" "$result" $((SECONDS - start)))")
}

# All at once, since two stages cannot install side by side.
install_packages() (
  need_packages "${test_packages[@]}" "${sanitizer_packages[@]}" "${conformance_packages[@]}" \
    "${standard_packages[@]}" "${lint_packages[@]}" mypy
)

# The lint runs on what CPU time the other stages leave, as their tests often sleep.
start_lint() {
  local when_idle=(chrt --idle 0)
  "${when_idle[@]}" true 2>/dev/null || when_idle=(nice -n 19)
  lint_log=$(mktemp)
  trap 'rm -f "$lint_log"' EXIT
  # A background job would otherwise ignore Ctrl-C.
  env --default-signal=INT "${when_idle[@]}" "$check" lint >"$lint_log" 2>&1 &
  lint_job=$!
}

finish_lint() {
  local lint_status=0
  wait "$lint_job" || lint_status=$?
  cat "$lint_log"
  return "$lint_status"
}

stage packages install_packages
start_lint
(($# > 0)) || stage quick "$check" test
stage extended "$check" extended
stage model "$check" model
stage soak "$check" soak 0.33
stage sanitize "$check" sanitize
stage conformance "$check" conformance
stage standard "$check" standard
stage musl "$check" musl
stage lint finish_lint
printf '%s\n' "== summary" "${summary[@]}"
((status == 0))
