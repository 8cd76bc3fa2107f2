"""The versions of the software that a result depends on. Asking does not import Firedrake."""

import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version

PACKAGES = ("firedrake-mhd", "firedrake", "fenics-ufl", "loopy", "petsc4py", "mpi4py", "numpy")


@cache
def versions() -> dict[str, str]:
    """The version of Python and of each package in `PACKAGES`."""
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "unknown"
    return found
