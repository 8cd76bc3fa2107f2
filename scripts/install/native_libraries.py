"""Runs when the environment's Python starts, and points it at the libraries in .venv/native."""

import ctypes
import os
import sys

NATIVE = os.path.join(sys.prefix, "native")

os.environ["PETSC_DIR"] = NATIVE
os.environ.pop("PETSC_ARCH", None)
os.environ["MPI4PY_LIBMPI"] = os.path.join(NATIVE, "lib", "libmpi.so.40")
# Kernels must be compiled against this MPI, also in a notebook that was never activated.
if (scripts := os.path.join(sys.prefix, "bin")) not in os.environ.get("PATH", "").split(os.pathsep):
    os.environ["PATH"] = scripts + os.pathsep + os.environ.get("PATH", os.defpath)
# Python would load the system's copies first, and they may be too old for HDF5.
for name in ("libcrypto.so.3", "libssl.so.3", "libstdc++.so.6"):
    if os.path.exists(library := os.path.join(NATIVE, "lib", name)):
        ctypes.CDLL(library)
