"""Use the optional ``gmsh`` package without disturbing the user's own use of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


def import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(f"Gmsh meshes need `pip install gmsh`, which fails: {error}") from None
    return gmsh


@contextmanager
def empty_model(gmsh: Any, options: Mapping[str, float]) -> Iterator[None]:
    """An empty model, which leaves a session of the user's own as it was."""
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, "General.AbortOnError": 2, **options}
    current, before = gmsh.model.getCurrent(), {k: gmsh.option.getNumber(k) for k in options}
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("firedrake_mhd")
        yield
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in reversed(before.items()):
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()
