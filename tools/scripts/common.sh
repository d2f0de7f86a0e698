# shellcheck shell=bash
# Installing packages and building, for tools/try, tools/check and CI. All of it reports on stderr
# and leaves stdin, stdout and the working directory to the caller.

root=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
# shellcheck source=tools/scripts/packages.sh
source "$root/tools/scripts/packages.sh"

say() { echo "${0##*/}: $*" >&2; }

die() {
  say "$@"
  exit 2
}

# Prints those of the given packages that no installed package is or provides.
missing_packages() {
  local installed package
  installed=$(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' |
    sed -n 's/^installed //p' | tr ' ,' '\n')
  for package; do
    grep -qxF -- "$package" <<<"$installed" || echo "$package"
  done
}

# need_packages PACKAGE...: installs the ones that are missing.
need_packages() {
  if ! command -v dpkg-query >/dev/null || ! command -v apt-get >/dev/null; then
    say "no apt here; install your system's equivalents of these Debian packages: $*"
    return
  fi
  local missing apt=(env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=120)
  mapfile -t missing < <(missing_packages "$@")
  ((${#missing[@]} > 0)) || return 0

  local advice="as root, run: apt-get update && apt-get install ${missing[*]}"
  if (($(id -u) != 0)); then
    command -v sudo >/dev/null || die "packages are missing and there is no sudo; $advice"
    apt=(sudo "${apt[@]}")
  fi
  say "installing ${missing[*]}"
  # One unreachable source fails the update, though the others may have all that is needed.
  "${apt[@]}" update </dev/null >&2 || say "could not refresh every package list"
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" </dev/null >&2 ||
    die "could not install the packages; $advice"
}

# Prints the folder that CMakePresets.json gives a preset.
build_folder() {
  if [[ $1 == default ]]; then echo "$root/build"; else echo "$root/build-$1"; fi
}

# configure PRESET
configure() {
  local folder cache
  folder=$(build_folder "$1")
  cache=$folder/CMakeCache.txt
  # CMake refuses a cache from another generator, or from before the checkout was moved.
  if [[ -f $cache ]] && ! { grep -qxF CMAKE_GENERATOR:INTERNAL=Ninja "$cache" &&
    [[ $(sed -n 's/^CMAKE_HOME_DIRECTORY:INTERNAL=//p' "$cache") -ef $root ]]; }; then
    say "$cache is from another generator or folder; keeping it as CMakeCache.txt.old"
    mv "$cache" "$cache.old"
    rm -rf "$folder/CMakeFiles"
  fi
  cmake -S "$root" --preset "$1" --log-level=WARNING </dev/null >/dev/null
}

# with_folder_locked PRESET COMMAND...: `tools/try a | tools/try b`, or the lint beside a build, would
# otherwise run CMake twice at once in one folder.
with_folder_locked() {
  local folder
  folder=$(build_folder "$1")
  mkdir -p "$folder"
  (
    exec 9<"$folder"
    flock 9
    "${@:2}" 9<&-
  )
}

configure_and_build() {
  configure "$1"
  local targets=("${@:2}")
  cmake --build "$(build_folder "$1")" --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" \
    --target "${targets[@]:-all}" </dev/null >&2
}

# build PRESET [TARGET...]
build() { with_folder_locked "$1" configure_and_build "$@"; }
