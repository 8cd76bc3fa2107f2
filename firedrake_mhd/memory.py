"""Give back the memory that setting up has used."""

import ctypes
import gc

#: Under this many nodes on a rank, there is too little to gain for the time that it takes.
LARGE = 200_000


def release_unused(nodes: int) -> None:
    """Free Firedrake's temporary functions, which sit in cycles, and shrink the C heap."""
    if nodes > LARGE:
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # only glibc has it
            trim(0)
