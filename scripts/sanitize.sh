#!/bin/sh
# Runs the tests that exercise the C kernels under AddressSanitizer and UBSan, in a scratch copy.
set -eu
cd "$(dirname "$0")/.."
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r dolfinx_hphdg tests demos pyproject.toml "$copy"
cd "$copy"
rm -f dolfinx_hphdg/_kernels/*.so
gcc -std=c11 -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -fPIC -shared \
  dolfinx_hphdg/_kernels/*.c -o dolfinx_hphdg/_kernels/_compiled.abi3.so -lm

# Python is not instrumented, so the runtime has to be loaded first, and its own leaks ignored.
export LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)"
export ASAN_OPTIONS=detect_leaks=0 PYTHONPATH="$copy"
python -m pytest -q --capture=sys -k "not thousand and not against_dolfinx" tests/condensation tests/mesh tests/solvers
mpirun -n 2 python -m pytest -q --capture=sys -p no:cacheprovider -k "not thousand" tests/condensation tests/solvers
