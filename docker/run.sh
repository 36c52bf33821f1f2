#!/bin/sh
# Runs a demo, first_steps by default, on RANKS ranks.
set -eu
demo=${1:-first_steps}
[ $# -eq 0 ] || shift
export OPENBLAS_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
exec mpirun -n "${RANKS:-2}" python3 "$(dirname "$0")/../demos/${demo%.py}.py" "$@"
