"""The versions of the software that a result depends on. Asking does not import Firedrake."""

import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import PackageNotFoundError, version

from packaging.specifiers import SpecifierSet

PACKAGES = ("firedrake-mhd", "firedrake", "fenics-ufl", "loopy", "petsc4py", "mpi4py", "numpy")
#: The releases whose private parts the code generator is known to fit, as in ``setup.cfg``.
TESTED = {"firedrake": ">=2026.10.0,<2026.11", "loopy": ">=2025.2,<2025.3"}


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


@contextmanager
def private_imports() -> Iterator[None]:
    """Around imports of Firedrake's internals: blame a failure on an untested version, or warn."""
    try:
        yield
    except ImportError as error:
        if message := _untested():
            raise ImportError(f"{message} ({error})") from error
        raise
    _warn_once()


@cache
def _warn_once() -> None:
    if message := _untested():
        warnings.warn(message, stacklevel=1)


def _untested() -> str | None:
    for package, tested in TESTED.items():
        found = versions()[package]
        if found == "unknown" or not SpecifierSet(tested).contains(found, prereleases=True):
            return (
                f"firedrake-mhd uses internals of {package}, and is not tested with the installed "
                f"version, {found}: install '{package}{tested}'"
            )
    return None
