# Sourced by the other scripts: makes .venv in the checkout, installs tomomet there and puts it on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

find_python() {
  for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "tomomet needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
  return 1
}

# install [EXTRA]: does nothing if that is installed and the requirements have not changed.
install() {
  local stamp="$venv/installed-${1:-base}" wanted python
  wanted=$({ echo "$root"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum)
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing tomomet in $venv" >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
      python=$(find_python)
      "$python" -m venv "$venv"
    fi
    (cd "$root" && "$venv/bin/python" -m pip install --quiet --constraint constraints.txt --editable ".${1:+[$1]}")
    echo "$wanted" >"$stamp"
  fi
  PATH="$venv/bin:$PATH"
}
