import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import optional_tools
import pytest
import quick_compilation
from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("MPLBACKEND", "Agg")
# Ranks outnumber cores here, so those that wait must not spin.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
# They are all on this machine, and probing its networks takes each launch a second.
os.environ.setdefault("OMPI_MCA_btl", "^tcp")
# PETSc reads pytest's options too, and would list them as unused.
os.environ.setdefault("PETSC_OPTIONS", "-options_left 0")
# The tests spend most of their time generating code. PyOP2 caches the result, so loopy need not,
# and the many small objects that it makes would keep the garbage collector busy.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(200_000)
# PoCL's optimiser takes longer than all the runs. Nor does it act as a GPU's would.
os.environ.setdefault("POCL_EXTRA_BUILD_FLAGS", "-cl-opt-disable")
quick_compilation.enable()

# Starting MPI has added variables behind Python's back, with which a child's own MPI would fail.
if MPI.COMM_WORLD.size == 1:
    for entry in subprocess.run(["env", "-0"], capture_output=True, check=True).stdout.split(b"\0"):
        name = entry.partition(b"=")[0]
        if name and name not in os.environb:
            os.unsetenv(name)

LONGEST = {"test_backends.py", "test_boundaries.py", "test_invariants.py", "test_accuracy.py"}

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    """No test may find the figures that another has left open."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_configure(config):
    # Ranks that are started for one test get its name, and not the markers that chose it.
    if "_PYTEST_MPI_CHILD_PROCESS" in os.environ:
        config.option.markexpr = ""


def pytest_collection_finish():
    # Collections of garbage need not go through all that has been imported.
    gc.freeze()


def pytest_runtest_logfinish():
    # Nor through the kernels and forms of earlier tests, which would take a fifth of the time.
    gc.collect()
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption(
        "--defer-parallel",
        type=Path,
        help="leave out the tests on several ranks, and list their numbers of ranks in this file",
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    # The longest files start first, so that both workers finish together.
    items.sort(key=lambda item: item.path.name not in LONGEST)
    if path := config.getoption("--defer-parallel"):
        ranks = {item: number_of_ranks(item) for item in items}
        path.write_text("".join(f"{n}\n" for n in sorted(set(ranks.values()) - {1})))
        config.hook.pytest_deselected(items=[item for item in items if ranks[item] > 1])
        items[:] = [item for item in items if ranks[item] == 1]


def number_of_ranks(item):
    found = (re.fullmatch(r"parallel\[(\d+)\]", marker.name) for marker in item.iter_markers())
    return next(int(match[1]) for match in found if match)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    optional_tools.require(item)
