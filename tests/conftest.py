import functools
import os
import subprocess
import types

import pytest_mpi.plugin
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Ranks outnumber cores here, so those that wait must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

# Starting MPI adds variables to this process's C environment, with which a child mpiexec fails.
# os.environ does not have them.
pytest_mpi.plugin.subprocess = types.SimpleNamespace(
    run=functools.partial(subprocess.run, env=os.environ)
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
