"""Programs that only some tests need. Without one they are skipped, but never in CI."""

import os
import shutil
from functools import cache

import pytest


def opencl():
    import pyopencl

    if not any(platform.get_devices() for platform in pyopencl.get_platforms()):
        raise LookupError("no platform has a device")


def oclgrind():
    if not shutil.which("oclgrind"):
        raise LookupError("it is not on the PATH")


def gmsh():
    import gmsh  # noqa: F401


PROBES = {"opencl": opencl, "oclgrind": oclgrind, "gmsh": gmsh}


@cache
def why_missing(marker):
    try:
        PROBES[marker]()
    except Exception as error:
        return f"needs {marker}, which `make tools` installs where it can: {error}"
    return None


def require(item):
    """Skip a test, or fail it in CI, if a program that it is marked with is missing."""
    for marker in PROBES:
        if item.get_closest_marker(marker) and (reason := why_missing(marker)):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
