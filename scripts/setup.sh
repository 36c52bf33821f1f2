#!/bin/sh
# Creates .venv with DOLFINx, MPI and this package. Set PYTHON to choose the interpreter.
# Arguments name another folder, and the extra that brings DOLFINx.
set -eu
cd "$(dirname "$0")/.."
venv=${1:-.venv}
extra=${2:-binary}

suitable() {
  "$1" -c 'import ensurepip, sys; sys.exit(not (3, 12) <= sys.version_info[:2] <= (3, 14))' \
    >/dev/null 2>&1
}

base() {
  "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null
}

if [ -n "${PYTHON:-}" ] && ! suitable "$PYTHON"; then
  echo "PYTHON=$PYTHON is not a Python 3.12 to 3.14 with the venv module." >&2
  exit 1
fi
if ! suitable "$venv/bin/python" ||
  { [ -n "${PYTHON:-}" ] && [ "$(base "$PYTHON")" != "$(base "$venv/bin/python")" ]; }; then
  found=
  for python in "${PYTHON:-python3}" python3.13 python3.12 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[234]*/bin/python \
    "$HOME"/.local/share/uv/python/cpython-3.1[234]*/bin/python; do
    if suitable "$python"; then found=$python && break; fi
  done
  if [ -z "$found" ]; then
    echo "DOLFINx's wheel needs Python 3.12 to 3.14 with the venv module, and none was found." >&2
    echo "Install one (apt install python3.12-venv, pyenv install 3.13, or uv python install 3.13)" >&2
    echo "or name it: make setup PYTHON=/path/to/python" >&2
    exit 1
  fi
  "$found" -m venv --clear "$venv"
fi

# CC may have arguments.
if ! ${CC:-cc} --version >/dev/null 2>&1; then
  echo "A C compiler is needed, and none was found. Install gcc or clang, or set CC." >&2
  exit 1
fi
"$venv/bin/python" -m pip install --quiet --editable ".[$extra,dev]"
