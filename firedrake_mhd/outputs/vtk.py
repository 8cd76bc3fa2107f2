"""High-order files for ParaView."""

import re
from collections.abc import Mapping
from math import prod
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function, FunctionSpace, TensorFunctionSpace, VectorFunctionSpace, VTKFile
from ufl import as_ufl, as_vector
from ufl.core.expr import Expr

from firedrake_mhd.discretisation.spaces import cell_dofs, degree_of, nodal_space
from firedrake_mhd.files import as_path, on_root, replace_text, require_writable
from firedrake_mhd.outputs.base import Output
from firedrake_mhd.outputs.times import count_kept
from firedrake_mhd.physics.primitive import require_mesh

if TYPE_CHECKING:
    from firedrake_mhd.solver import MHDSolver

#: Attributes of the solver. The first two are positive.
STANDARD = ("density", "pressure", "velocity", "magnetic_field", "limiting", "div_b")
#: Firedrake appends to a collection by overwriting exactly this ending.
COLLECTION = (
    '<?xml version="1.0" ?>\n<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
    "<Collection>\n{}</Collection>\n</VTKFile>\n"
)
ENTRY = re.compile(r'<DataSet timestep="([-+.e\d]+)" file="[^"]*" />')
#: Firedrake puts names into XML as they are.
MARKUP = re.compile('[<>&"]')


class VTKOutput(Output):
    """A ParaView collection, with Lagrange cells of the solver's degree.

    It holds ``density``, ``pressure``, ``velocity``, ``magnetic_field``, ``limiting`` (``1 − f``)
    and ``div_b``.

    Parameters
    ----------
    path
        ``<name>.pvd``, whose frames go in the directory ``<name>``. A solver that has taken steps
        continues the collection, and a new one replaces it.
    every
        The interval in the simulation's time. ``None`` writes only the start and the end.
    fields
        More to write: names, and scalar, vector or tensor UFL expressions on the solver's mesh.
    """

    path: Path

    def __init__(
        self,
        path: str | PathLike,
        *,
        every: float | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(as_path(path), every=every)
        if self.path.suffix != ".pvd" or MARKUP.search(self.path.name):
            raise ValueError(f'path must name a .pvd file without < > & ", not {self.path.name!r}')
        if not isinstance(fields, Mapping | None):
            raise ValueError(f"fields must be a dict from names to UFL expressions, not {fields!r}")
        self._fields = {name: _checked(name, value) for name, value in (fields or {}).items()}
        self._frame: Frame | None = None
        self._file: Any = None
        self._kept: list[str] = []

    def start(self, solver: "MHDSolver") -> None:
        """Find the frames that precede the solver's time."""
        for name, expression in self._fields.items():
            require_mesh(expression, solver.mesh, f"the field {name!r}")
        self._kept, self.last_time = on_root(solver.mesh.comm, lambda: self._past(solver))
        self._file = None
        if self._frame is None or self._frame.solver is not solver:
            self._frame = Frame(solver, self._fields)

    def write(self, solver: "MHDSolver") -> None:
        """Add a frame."""
        assert self._frame is not None, "start comes first"
        functions = self._frame.evaluate()
        if self._file is None:
            on_root(solver.mesh.comm, self._drop_future)
            self._file = VTKFile(str(self.path), comm=solver.mesh.comm, mode="a")
        self._file.write(*functions, time=solver.t)

    def _past(self, solver: "MHDSolver") -> tuple[list[str], float | None]:
        """The entries to keep, and the time of the last."""
        require_writable(self.path.with_suffix("") / f"{self.path.stem}_0.vtu")
        text = self.path.read_text("utf-8", "replace") if self.path.exists() else ""
        entries = list(ENTRY.finditer(text))
        times = [float(entry[1]) for entry in entries]
        kept = count_kept(times, solver)
        return [entry[0] for entry in entries[:kept]], times[kept - 1] if kept else None

    def _drop_future(self) -> None:
        replace_text(self.path, COLLECTION.format("".join(f"{entry}\n" for entry in self._kept)))
        frame = re.compile(rf"{re.escape(self.path.stem)}_(\d+)(_\d+)?\.p?vtu")
        for file in self.path.with_suffix("").iterdir():
            if (match := frame.fullmatch(file.name)) and int(match[1]) >= len(self._kept):
                file.unlink()


def _checked(name: Any, value: Any) -> Expr:
    if not isinstance(name, str) or not (name and name.isascii()) or MARKUP.search(name):
        raise ValueError(f'a name in fields must be ASCII text without < > & ", not {name!r}')
    if name in STANDARD:
        raise ValueError(f"fields cannot have the name {name!r}: {STANDARD} are always written")
    try:
        expression = as_ufl(value)
        shape, has_free_indices = expression.ufl_shape, bool(expression.ufl_free_indices)
    except (ValueError, AttributeError):
        raise ValueError(f"the field {name!r} must be a UFL expression, not {value!r}") from None
    if has_free_indices or len(shape) > 2 or max(shape, default=1) > 3:
        raise ValueError(
            f"the field {name!r} must be a scalar, or a vector or tensor of at most three "
            f"components a side, but has the shape {shape}"
        )
    return expression


class Frame:
    """Evaluates fields at the solver's nodes, and their polynomials at VTK's equispaced points.

    Between the nodes the state need not be admissible, so an expression is never evaluated there.
    """

    def __init__(self, solver: "MHDSolver", extra: dict[str, Expr]) -> None:
        self.solver, mesh = solver, solver.mesh
        fields = {name: getattr(solver, name) for name in STANDARD} | extra
        parts = [f[i] if i else f for f in fields.values() for i in np.ndindex(f.ufl_shape)]
        self._expression = as_vector(parts)
        self._nodal = Function(nodal_space(mesh, solver.degree, len(parts)))

        degree = max(degree_of(mesh.coordinates), solver.degree)
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"

        def space(shape: tuple[int, ...]) -> Any:
            if len(shape) == 2:
                return TensorFunctionSpace(mesh, family, degree, shape=shape, variant="equispaced")
            if shape:
                return VectorFunctionSpace(mesh, family, degree, dim=shape[0], variant="equispaced")
            return FunctionSpace(mesh, family, degree, variant="equispaced")

        self._points = Function(space((len(parts),)))
        self._functions = [Function(space(f.ufl_shape), name=name) for name, f in fields.items()]

    def evaluate(self) -> list[Function]:
        """The fields now."""
        self.solver.div_b  # noqa: B018  (brings it up to date with what user code has written)
        nodal = self._nodal.interpolate(self._expression).dat.data_ro_with_halos
        values = self._points.interpolate(self._nodal).dat.data_ro_with_halos.copy()

        # Where the density or pressure undershoots zero, show the cell's least nodal value.
        least = nodal[:, :2][cell_dofs(self._nodal.function_space())].min(axis=1, keepdims=True)
        dofs = cell_dofs(self._points.function_space())
        values[dofs, :2] = np.where(values[dofs, :2] > 0, values[dofs, :2], least)

        first = 0
        for function in self._functions:
            data, size = function.dat.data_wo_with_halos, prod(function.ufl_shape)
            data[...] = values[:, first : first + size].reshape(data.shape)
            first += size
        return self._functions
