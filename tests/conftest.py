import gc
import os
import subprocess
import sys

import precompiled_header
import pytest
from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("MPLBACKEND", "Agg")
# Ranks outnumber cores here, so those that wait must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# PETSc reads pytest's options too, and would list them as unused.
os.environ.setdefault("PETSC_OPTIONS", "-options_left 0")
# The tests spend most of their time generating code. PyOP2 caches the result, so loopy need not,
# and the many small objects that it makes would keep the garbage collector busy.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(200_000)
precompiled_header.enable()

# Starting MPI has added variables behind Python's back, with which a child's own MPI would fail.
if MPI.COMM_WORLD.size == 1:
    for entry in subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0"):
        name = entry.partition(b"=")[0]
        if name and name not in os.environb:
            os.unsetenv(name)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    """No test may find the figures that another has left open."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that both workers finish together."""
    longest = {"test_backends.py", "test_invariants.py", "test_accuracy.py", "test_opencl.py"}
    items.sort(key=lambda item: item.path.name not in longest)
