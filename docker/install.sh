#!/bin/sh
# Installs the package beside the image's own DOLFINx, and checks it.
set -eu
python3 -m pip install --no-cache-dir "$(dirname "$0")/..[io]"
cd /
python3 -m dolfinx_hphdg
