# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# lint [FILE...]          clang-format, clang-tidy, shellcheck and mypy, on every file by default

# Largest first, so that the parallel clang-tidy runs end together.
project_files() {
  find "$root" -mindepth 1 \( -name .git -o -name '.*cache' -o -name __pycache__ -o \
    \( -type d -exec test -e '{}/CMakeCache.txt' \; \) \) -prune -o -type f -printf '%s %p\0' |
    sort -zrn | cut -zd ' ' -f 2-
}

files=("$@")
(($# > 0)) || mapfile -d '' files < <(project_files)

units=() headers=() scripts=() python=()
for file in "${files[@]}"; do
  [[ -f $file ]] || die "$file is not a file"
  file=$(realpath "$file")
  case $file in
    *.c | *.cpp) units+=("$file") ;;
    *.h | *.hpp) headers+=("$file") ;;
    *.sh) scripts+=("$file") ;;
    *.py) python+=("$file") ;;
    *) if grep -qI '^#!.*[/ ]\(ba\)\?sh$' <(head -n 1 "$file"); then scripts+=("$file"); fi ;;
  esac
done

need_packages "${lint_packages[@]}" ${python:+mypy}
configure default
cd "$root" || exit

# Each file's findings are printed in one piece, without the count of those in system headers.
tidy_one() {
  local output
  output=$(clang-tidy -p build --quiet --extra-arg=-Wno-unknown-warning-option \
    --extra-arg=-Wno-ignored-optimization-argument "$1" 2>&1) && return
  grep -v ' generated\.$' <<<"$output"
  return 1
}
export -f tidy_one
# shellcheck disable=SC2016  # The inner shell expands $1.
tidy() { printf '%s\0' "$@" | xargs -0 -n 1 -P "$(nproc)" bash -c 'tidy_one "$1"' tidy; }
format() { clang-format --dry-run --Werror "$@"; }
shell() { shellcheck --external-sources "$@"; }
types() { mypy --strict --cache-dir build/mypy-cache "$@"; }

# lint_with NAME FUNCTION FILE...: carries on after findings, so that one run shows them all.
failed=()
lint_with() {
  (($# > 2)) || return 0
  say "$1 on $(($# - 2)) files"
  "${@:2}" || failed+=("$1")
}
lint_with clang-format format "${units[@]}" "${headers[@]}"
lint_with shellcheck shell "${scripts[@]}"
lint_with mypy types "${python[@]}"
lint_with clang-tidy tidy "${units[@]}"
if ((${#failed[@]} > 0)); then
  say "findings from ${failed[*]}"
  exit 1
fi
