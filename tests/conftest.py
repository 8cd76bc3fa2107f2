import os
import subprocess

from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("MPLBACKEND", "Agg")
# Ranks outnumber cores here, so those that wait must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# PETSc reads pytest's options too, and would list them as unused.
os.environ.setdefault("PETSC_OPTIONS", "-options_left 0")

# Starting MPI has added variables behind Python's back, with which a child's own MPI would fail.
if MPI.COMM_WORLD.size == 1:
    for entry in subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0"):
        name = entry.partition(b"=")[0]
        if name and name not in os.environb:
            os.unsetenv(name)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Start the slowest files first, so that both workers finish together."""
    slow = ("test_backends", "test_opencl", "test_invariants", "test_accuracy", "test_parallel")
    items.sort(key=lambda item: not item.path.stem.startswith(slow))
