# shellcheck shell=bash disable=SC2154  # tools/check sources common.sh, then this file.
# faults [WORD]           plant faults in a copy of the headers; the model checker must catch each

# With --dry-run, only checks that every fault can still be planted.
dry_run=false
if [[ ${1-} == --dry-run ]]; then dry_run=true && shift; fi
(($# <= 1)) || die "usage: tools/check faults [--dry-run] [WORD]"
word=${1-}

list=tests/model/faults.txt
scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT
cd "$root" || exit

# Prints `file` with `old` replaced by `new`.
patched() {
  local text
  text=$(<"$file")
  [[ $text == *"$old"* && $text != *"$old"*"$old"* ]] ||
    die "'$name' in $list needs this exactly once in $file: $old"
  printf '%s\n' "${text/"$old"/"$new"}"
}

# Builds only the file that holds the scenario, with the patched file first on the include path.
run_scenario() {
  local folder=$1 output
  if "${CXX:-c++}" -std=c++20 -w -DNDEBUG -no-pie -I "$folder" -I tests/model/seam -I tests/model \
    -I runtime/preload -I sched/src -I sched/include -I locks/include -I park/include \
    "tests/model/scenarios/${scenario%/*}.cpp" \
    build/lib/libmodel_runner.a build/lib/libmodel_machine.a -lboost_context -o "$folder/check"; then
    output=$("$folder/check" -x "$scenario" | grep -m 1 ^FAIL) || true
    if [[ -n $output ]]; then
      printf 'caught  %-62s %s\n' "$name" "${output#*: }"
      touch "$folder/caught"
      return
    fi
  fi
  echo "MISSED  $name ($scenario)"
}

if ! $dry_run; then
  need_packages "${development_packages[@]}"
  build default model_runner
fi

planted=0
while IFS= read -r line; do
  case $line in
    'fault '*) name=${line#* } ;;
    'in '*) file=${line#* } ;;
    'by '*) scenario=${line#* } ;;
    '- '*) old=${line#* } ;;
    '+'*)
      new=${line:2}
      [[ "$name $scenario" == *"$word"* ]] || continue
      grep -qF "SCENARIO(${scenario#*/}" "tests/model/scenarios/${scenario%/*}.cpp" ||
        die "'$name' in $list names no scenario: $scenario"
      folder=$scratch/$((++planted))
      # Under the name by which a scenario includes it.
      if [[ $file == */include/* ]]; then copy=${file#*/include/}; else copy=${file##*/}; fi
      mkdir -p "$(dirname "$folder/$copy")"
      patched >"$folder/$copy"
      $dry_run && continue
      while (($(jobs -rp | wc -l) >= $(nproc))); do wait -n; done
      run_scenario "$folder" </dev/null &
      ;;
    '' | '#'*) ;;
    *) die "$list has a line of no known kind: $line" ;;
  esac
done <"$list"
wait

((planted > 0)) || die "no fault in $list has '$word' in its name or scenario"
if $dry_run; then
  echo "$planted faults can be planted"
else
  caught=$(find "$scratch" -name caught | wc -l)
  echo "$caught of $planted faults were caught"
  ((caught == planted))
fi
