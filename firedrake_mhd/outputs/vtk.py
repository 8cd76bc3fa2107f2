"""High-order files for ParaView."""

import re
import shutil
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from os import PathLike
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TensorFunctionSpace, VectorFunctionSpace, VTKFile
from ufl import as_ufl, as_vector
from ufl.core.expr import Expr

from firedrake_mhd.meshes.spaces import cell_dofs, degree_of, interpolated, nodal_space
from firedrake_mhd.outputs.base import FileOutput
from firedrake_mhd.outputs.collection import STAGED, Collection
from firedrake_mhd.outputs.fields import FIELDS, by_name, field_expression, followed
from firedrake_mhd.outputs.nodal_field import beta_of
from firedrake_mhd.outputs.shelf import Shelf
from firedrake_mhd.outputs.solution import Solution
from firedrake_mhd.outputs.times import is_in_past
from firedrake_mhd.physics.primitive import require_mesh
from firedrake_mhd.runtime.files import naming_failures, on_root, require_writable
from firedrake_mhd.runtime.memory import collect_garbage, release_unused
from firedrake_mhd.runtime.parallel import in_root_order, shared_errors

#: Attributes of the solver. The first two are positive.
STANDARD = ("density", "pressure", "velocity", "magnetic_field", "limiting", "div_b")
#: Firedrake puts names into XML as they are.
MARKUP = re.compile('[<>&"]')
#: Control characters, and bytes of a file's name that are not text.
NOT_XML = re.compile(r"[\x00-\x1f\ud800-\udfff]")


class VTKOutput(FileOutput):
    """A ParaView collection, with Lagrange cells of the solver's degree.

    It holds ``density``, ``pressure``, ``velocity``, ``magnetic_field``, ``limiting`` (``1 − f``)
    and ``div_b``, and each tracer under its name.

    Parameters
    ----------
    path
        ``<name>.pvd``, whose frames go in the directory ``<name>``. A solver that has taken steps
        continues the collection, and a new one starts it anew.
    every
        The interval in the simulation's time. ``None`` writes only the start and the end.
    fields
        More to write: names, and scalar, vector or tensor UFL expressions on the solver's mesh.
        A value may also name a field, such as ``"current_density"``. A list of those will do.
    overwrite
        Whether to delete another run's results, instead of moving them to ``earlier-<n>``.
    """

    def __init__(
        self,
        path: str | PathLike,
        *,
        every: float | None = None,
        fields: Mapping[str, Any] | Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(path, every=every, overwrite=overwrite)
        name = self.path.name
        if self.path.suffix != ".pvd" or not self.path.stem.strip(".") or NOT_XML.search(name):
            raise ValueError(f"path must name a .pvd file in printable characters, not {name!r}")
        if isinstance(fields, list | tuple) and all(isinstance(name, str) for name in fields):
            fields = {name: name for name in by_name(fields) if name not in STANDARD}
        if not isinstance(fields, Mapping | None):
            raise ValueError(
                f"fields must be a dict from names to UFL expressions, or a list of names, "
                f"not {fields!r}"
            )
        self._fields = {name: _checked(name, value) for name, value in (fields or {}).items()}
        self._frame: Frame | None = None
        self._collection: Collection  # on rank 0, once started

    def start(self, solver: Solution) -> None:
        """Find the frames that precede the solver's time."""
        super().start(solver)
        self._frame_of(solver)
        self.last_time = on_root(solver.mesh.comm, lambda: self._read_past(solver))

    def _frame_of(self, solver: Solution) -> "Frame":
        if self._frame is not None and self._frame.live_state is solver.live_state:
            return self._frame
        fields = {
            name: field_expression(solver, value)
            if isinstance(value, str)
            else followed(solver, value)
            for name, value in in_root_order(solver.mesh.comm, self._fields, "fields").items()
        }
        for name, expression in fields.items():
            require_mesh(expression, solver.mesh, f"the field {name!r}")
            if name in solver.tracers and expression != solver.tracers[name]:
                raise ValueError(f"fields cannot have the name {name!r}, which is a tracer's")
        self._frame = Frame(solver, fields)
        return self._frame

    def _clear_path(self, solver: Solution, shelf: Shelf) -> None:
        """Leave only those entries."""
        collection, may_delete = self._collection, self._may_delete(solver)
        collection.cut_back(partial(is_in_past, solver=solver), shelf, may_delete=may_delete)
        if not solver.statistics.steps:
            collection.shelve_frames(shelf)

    def write(self, solver: Solution) -> None:
        """Add a frame."""
        assert self._frame is not None, "start comes first"
        self.make_way(solver, Shelf())
        collect_garbage(solver.mesh.comm)
        comm, functions = solver.mesh.comm, self._frame_of(solver).evaluate()
        size = 3 * sum(function.dat.nbytes for function in functions)  # with points and padding
        # Firedrake writes over any file, and only under ASCII names, so it gets a folder to itself.
        with naming_failures(self.path):
            staging = on_root(comm, lambda: self._collection.stage())
        try:
            with shared_errors(comm), naming_failures(self.path, size):
                VTKFile(str(staging / STAGED), comm=comm).write(*functions)
            on_root(comm, lambda: self._collection.add(solver.t, staging))
        finally:
            if comm.rank == 0:
                shutil.rmtree(staging, ignore_errors=True)
        del functions
        release_unused(solver.state.node_set.size)

    def _read_past(self, solver: Solution) -> float | None:
        """Read the collection, and return the time of the last entry to keep."""
        require_writable(self.path.with_suffix("") / f"{self.path.stem}_0.vtu")
        self._collection = collection = Collection(self.path)
        if solver.statistics.steps and collection.problem:
            raise self._refusal(collection.problem)
        self._require_no_other_run(solver, collection.times())
        if solver.statistics.steps and not collection.times() and collection.frames():
            warnings.warn(
                f"{self.path} is missing or empty, so the frames in {collection.directory} have no "
                "times. They are left there, and only new frames will be listed",
                stacklevel=1,
            )
        return max((t for t in collection.times() if is_in_past(t, solver)), default=None)


def _is_plain(name: str) -> bool:
    return bool(name) and name.isascii() and name.isprintable() and not MARKUP.search(name)


def _escaped(name: str) -> str:
    """As Firedrake must be given a name, for an XML parser to read it back."""
    return "".join(each if _is_plain(each) else f"&#{ord(each)};" for each in name)


def _checked(name: Any, value: Any) -> Expr | str:
    if not isinstance(name, str) or not _is_plain(name):
        raise ValueError(f'a name in fields must be ASCII text without < > & ", not {name!r}')
    if name in STANDARD:
        raise ValueError(f"fields cannot have the name {name!r}: {STANDARD} are always written")
    if isinstance(value, str) and value in FIELDS:
        return value
    if isinstance(value, str):
        raise ValueError(
            f"the field {name!r} must be a UFL expression or one of {list(FIELDS)}, not {value!r}"
        )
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
    The values take more memory than the state, so none is held between frames.
    """

    def __init__(self, solver: Solution, extra: dict[str, Expr]) -> None:
        self.solver, self.live_state, mesh = solver, solver.live_state, solver.mesh
        fields = {name: getattr(solver, name) for name in STANDARD} | {**solver.tracers, **extra}
        parts = [f[i] if i else f for f in fields.values() for i in np.ndindex(f.ufl_shape)]
        self._expression = as_vector(parts)
        self._betas = [i for i, part in enumerate(parts) if part is solver.beta]
        self._nodes = nodal_space(mesh, solver.degree, len(parts))

        degree = max(degree_of(mesh.coordinates), solver.degree)
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"

        def space(shape: tuple[int, ...]) -> Any:
            if len(shape) == 2:
                return TensorFunctionSpace(mesh, family, degree, shape=shape, variant="equispaced")
            if shape:
                return VectorFunctionSpace(mesh, family, degree, dim=shape[0], variant="equispaced")
            return FunctionSpace(mesh, family, degree, variant="equispaced")

        self._points = space((len(parts),))
        self._spaces = {_escaped(name): space(field.ufl_shape) for name, field in fields.items()}

    def evaluate(self) -> list[Function]:
        """The fields now."""
        values = self._values_at_points()
        release_unused(len(values))
        functions, first = [Function(space, name=name) for name, space in self._spaces.items()], 0
        for function in functions:
            data, size = function.dat.data_wo_with_halos, prod(function.ufl_shape)
            data[...] = values[:, first : first + size].reshape(data.shape)
            first += size
        del values
        release_unused(len(data))
        return functions

    def _values_at_points(self) -> np.ndarray:
        self.solver.div_b  # noqa: B018  (brings it up to date with what user code has written)
        nodal = interpolated(self._expression, self._nodes)
        points = interpolated(nodal, self._points)
        values, dofs = points.dat.data_with_halos, cell_dofs(self._points)

        # Where the density or pressure undershoots zero, show the cell's least nodal value.
        for i in range(2):
            least = nodal.dat.data_ro_with_halos[:, i][cell_dofs(self._nodes)].min(axis=1)
            cells, places = np.nonzero(~(values[:, i] > 0)[dofs])
            values[dofs[cells, places], i] = least[cells]
        for i in self._betas:
            values[:, i] = beta_of(values[:, 1], values[:, 5:8].T)
        return values
