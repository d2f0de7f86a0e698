# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# lint [FILE...]          clang-format, clang-tidy, shellcheck and mypy, on every file by default

# Largest first, so that the parallel clang-tidy runs end together. A build folder has no cache
# while it is first being configured.
project_files() {
  find "$root" -mindepth 1 \( -name .git -o -name '.*cache' -o -name __pycache__ -o \
    -type d \( -name build -o -name 'build-*' -o -exec test -e '{}/CMakeCache.txt' \; \) \) \
    -prune -o -type f -printf '%s %p\0' | sort -zrn | cut -zd ' ' -f 2-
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
with_folder_locked default configure default
cd "$root" || exit

# GLib is for a program that a test compiles by itself, so the build has no flags for it. Huge pages
# for the heap save clang-tidy a tenth of its time.
run_tidy() {
  local glib
  read -ra glib < <(pkg-config --cflags-only-I glib-2.0)
  GLIBC_TUNABLES=glibc.malloc.hugetlb=1 \
    clang-tidy -p build --quiet "${glib[@]/#-I/--extra-arg=-isystem}" \
    --extra-arg=-Wno-unknown-warning-option \
    --extra-arg=-Wno-unused-command-line-argument \
    --extra-arg=-Wno-ignored-optimization-argument "$@" 2>&1
}

# tidy_as_one FILE...: their text, end to end, stands in for the first one's. Including the others
# would not do: some checks look only at the main file, and one forbids including a source.
tidy_as_one() (
  scratch=$(mktemp -d)
  trap 'rm -r "$scratch"' EXIT
  cat "$@" >"$scratch/unit"
  jq -n --arg name "$1" --arg unit "$scratch/unit" '{version: 0, "use-external-names": false,
    roots: [{type: "file", name: $name, "external-contents": $unit}]}' >"$scratch/overlay"
  run_tidy --vfsoverlay="$scratch/overlay" "$1"
)

# tidy_group 'FILE<tab>FILE...'. Most of clang-tidy's time goes on the standard headers, so a group
# is first tried as one unit, unless it is several programs. That also fails if two files' private
# names clash, so only a run on each file can fail the check. Its findings are printed in one piece,
# without the count of those in system headers.
tidy_group() {
  local group file output status=0
  IFS=$'\t' read -ra group <<<"$1"
  if ((${#group[@]} > 1 && $(cat "${group[@]}" | grep -c '^int main(') < 2)); then
    output=$(tidy_as_one "${group[@]}") && return
    echo "checking ${group[0]%/*} file by file, which is slower; as one unit it has"
    grep -m 1 -o 'error: .*' <<<"$output"
  fi
  for file in "${group[@]}"; do
    output=$(run_tidy "$file") && continue
    grep -v ' generated\.$' <<<"$output"
    status=1
  done
  return "$status"
}
export -f run_tidy tidy_as_one tidy_group

# Prints the files in groups of one folder and one command line, the largest group first.
group_by_flags() {
  jq -r '(map({key: .file, value: (.command | sub(" -o .*"; ""))}) | reverse | from_entries) as $flags
    | $ARGS.positional | group_by([sub("/[^/]*$"; ""), endswith(".c"), $flags[.] // .])
    | sort_by(-length)[] | join("\t")' build/compile_commands.json --args "$@"
}

# shellcheck disable=SC2016  # The inner shell expands $1.
tidy() { group_by_flags "$@" | xargs -d '\n' -n 1 -P "$(nproc)" bash -c 'tidy_group "$1"' tidy; }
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
