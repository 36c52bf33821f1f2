import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_under_mpirun(ranks, request):
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside_python) if beside_python.exists() else shutil.which("mpirun")
    # Open MPI must not see this process's own session. The ranks share the cores with other
    # tests, so both it and MPICH have to be told to sleep while they wait.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PYTEST_"))
    }
    environment |= {
        "OPENBLAS_NUM_THREADS": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    command = [mpirun, "-n", str(ranks), sys.executable, "-m", "pytest", "-q", "--capture=sys"]
    command += ["-p", "no:cacheprovider", str(Path(__file__).parent)]
    command += ["--long"] * request.config.getoption("--long")
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=2400)
    assert done.returncode == 0, done.stderr[-6000:] + done.stdout[-2000:]
    assert done.stdout.count(" passed") == ranks
