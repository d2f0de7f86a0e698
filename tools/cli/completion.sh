# shellcheck shell=bash
# Bash completion for spinpark.

# _spinpark_offer COMPGEN-ARGS...: completes $current.
_spinpark_offer() {
  [[ $1 == -W ]] || compopt -o filenames 2>/dev/null
  mapfile -t COMPREPLY < <(compgen "$@" -- "$current")
}

_spinpark() {
  local current=${COMP_WORDS[COMP_CWORD]} command=${COMP_WORDS[1]} options option at
  if ((COMP_CWORD == 1)); then
    _spinpark_offer -W 'run compare status profile report top --help --version'
    return
  fi
  case $command in
    run) options='--policy --stats --stats-file' ;;
    compare) options='--rounds --always' ;;
    status)
      _spinpark_offer -W "$(cd /proc && echo [0-9]*) --help"
      return
      ;;
    profile) options='--output --policy --lock-order --kill-on-deadlock --kill-on-probable-deadlock --pid --duration' ;;
    report) options='--format --debug-dir --instances --base --fail-on --max-lost' ;;
    top) options='--updates' ;;
    *) return ;;
  esac

  # Finds the option whose value is being typed, or else where the program's name stands.
  for ((at = 2; at <= COMP_CWORD; at++)); do
    case ${COMP_WORDS[at]} in
      -[rofnp] | --policy | --stats-file | --rounds | --output | --format | --debug-dir | --updates | \
        --pid | --duration | --base | --fail-on | --max-lost)
        ((at < COMP_CWORD)) || break
        option=${COMP_WORDS[at++]}
        if [[ ${COMP_WORDS[at]} == = ]]; then # Bash makes three words of --name=value.
          ((at++ < COMP_CWORD)) || current=
        fi
        ((at >= COMP_CWORD)) && break
        option=
        ;;
      --) ((at < COMP_CWORD)) && ((at++)) && options= && break ;;
      -*) ;;
      *) [[ $command == report || $command == top ]] || break ;;
    esac
  done

  if [[ -n $option ]]; then
    case $option in
      --policy) _spinpark_offer -W 'adaptive fair park' ;;
      -f | --format) _spinpark_offer -W 'text json folded pprof html' ;;
      -o | --output | --stats-file | --base) _spinpark_offer -f ;;
      --fail-on) _spinpark_offer -W 'deadlock lock-order deadlock,lock-order' ;;
      -p | --pid) _spinpark_offer -W "$(cd /proc && echo [0-9]*)" ;;
      --debug-dir) _spinpark_offer -d ;;
    esac
  elif [[ -n $options && $current == -* ]] && ((at >= COMP_CWORD)); then
    _spinpark_offer -W "$options --help"
  elif [[ $command == report || $command == top ]]; then
    _spinpark_offer -f
  elif declare -F _command_offset >/dev/null; then
    _command_offset "$at" # The program's own completion, from the bash-completion package.
  elif ((at == COMP_CWORD)); then
    _spinpark_offer -c
  else
    _spinpark_offer -f
  fi
}

complete -F _spinpark spinpark
