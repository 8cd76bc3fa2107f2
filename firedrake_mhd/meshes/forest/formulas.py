"""UFL on the user's mesh, evaluated anew in whichever cells the forest has."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function
from ufl import as_tensor, as_ufl, as_vector
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Coefficient, GeometricQuantity, Grad, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_mhd.codegen.array_evaluation import ArrayFunction
from firedrake_mhd.codegen.substitution import stand_in, substitute
from firedrake_mhd.meshes.cores import flatten_hollow_cells
from firedrake_mhd.meshes.forest.patch import Patch
from firedrake_mhd.meshes.forest.roots import Roots
from firedrake_mhd.meshes.spaces import degree_of, dofs_at, interpolated, nodal_space

#: The kinds of `Input` that are formulas themselves.
NESTED = "formula", "gradient", "flattened"


class Input(NamedTuple):
    """What a formula reads. Checkpoints hold the names of the kinds.

    Attributes
    ----------
    kind
        ``"position"``, the cell's ``"centre"``, a ``"constant"``, the roots' ``"polynomials"`` of
        a `degree`, the ``"gradient"`` of a formula's interpolant of a `degree`, a ``"formula"``
        itself, one of a state whose hollow cells are ``"flattened"``, or a ``"table"``.
    data
        Their values, that `Formula`, or the table's `Evaluator`.
    """

    kind: str
    data: Any = None
    degree: int = 0

    def values(self, patch: Patch, degree: int) -> np.ndarray:
        """``[cell, node, component]``, or what broadcasts to that."""
        nodes = patch.roots.cell.of_degree(degree).nodes
        if self.kind == "constant":
            return self.data[None, None]
        if self.kind == "centre":
            return patch.geometry.centres[:, None]
        if self.kind == "polynomials":
            return patch.restricted(self.data, self.degree, degree)
        if self.kind == "formula":
            return self.data(patch, degree)
        if self.kind == "flattened":
            base = patch.roots.base
            given, masses = self.data(patch, base.degree), patch.masses(bool(base.axisymmetry))
            values = flatten_hollow_cells(given, base.cell, masses, base.surface_share)
            return values if degree == base.degree else base.cell.lagrange(nodes) @ values
        if self.kind == "gradient":
            element = patch.roots.cell.of_degree(self.degree)
            values = self.data(patch, self.degree)
            slopes = element.lagrange(nodes) @ element.derivatives @ values[:, None]
            inverses = np.linalg.inv(patch.geometry.tangents(nodes))
            found = np.einsum("crnv,cnxr->cnvx", slopes, inverses)
            return found.reshape(len(patch), len(nodes), values.shape[2] * element.dimension)
        positions = patch.geometry.positions(nodes)
        if self.kind == "position":
            return positions
        values = self.data(positions)
        return values.reshape(len(patch), len(nodes), values.size // max(positions[..., 0].size, 1))


class Formula:
    """A function of the position that never changes. It remembers the cells of its last call."""

    def __init__(self, function: ArrayFunction, inputs: Sequence[Input]) -> None:
        self._function, self._inputs = function, tuple(inputs)
        self._last: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def has_data(self) -> bool:
        """Whether any of it comes from a ``Function`` or a table."""
        return any(
            each.data.has_data if each.kind in NESTED else each.kind in ("polynomials", "table")
            for each in self._inputs
        )

    def __call__(self, patch: Patch, degree: int) -> np.ndarray:
        """``[cell, node, component]``. With a table, all ranks must call it together."""
        if degree in self._last:
            keys, known = self._last[degree]
            places = np.searchsorted(keys, patch.keys).clip(max=len(keys) - 1)
            values, is_new = known.take(places, axis=0), keys[places] != patch.keys
            values[is_new] = self._evaluate(patch.part(is_new), degree)
        else:
            keys, values = patch.keys[:0], self._evaluate(patch, degree)
        if 2 * len(patch) > len(keys) and (np.diff(patch.keys) >= 0).all():
            self._last[degree] = patch.keys, values.copy()
        return values

    def saved(self) -> dict[str, Any]:
        """As plain data."""
        inputs = [
            (kind, data.saved() if kind in NESTED else data, degree)
            for kind, data, degree in self._inputs
        ]
        return {"program": self._function.saved(), "inputs": inputs}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Formula":
        """The reverse."""
        inputs = [
            Input(kind, cls.restored(data) if kind in NESTED else data, degree)
            for kind, data, degree in saved["inputs"]
        ]
        return cls(ArrayFunction.restored(saved["program"]), inputs)

    def _evaluate(self, patch: Patch, degree: int) -> np.ndarray:
        shape = len(patch), patch.roots.cell.of_degree(degree).node_count
        columns = {}
        for name, each in zip(self._function.terminals, self._inputs, strict=True):
            values = np.moveaxis(each.values(patch, degree), 2, 0)
            columns[name] = {
                i: np.broadcast_to(values[i], shape).reshape(-1)
                for i in self._function.columns_read(name)
                if len(patch) or i < len(values)
            }
        result = np.empty((*shape, self._function.size))
        if len(patch):
            self._function.fill(result.reshape(-1, self._function.size).T, columns)
        return result


class Formulas:
    """Makes them, on all ranks together.

    Attributes
    ----------
    fixed
        Those of the ``Function``s in `Discretisation.formulas`, as they were when first asked for.
    """

    def __init__(self, roots: Roots) -> None:
        self.roots, self._base = roots, roots.base
        self.fixed: dict[Function, Formula] = {}
        self._current: dict[Expr, tuple[list, int, Formula]] = {}

    def behind(self, function: Function) -> Formula:
        """What a function was interpolated from, or else its own polynomials as they now are."""
        if function not in self.fixed and function in self._base.formulas:
            self.fixed[function] = self.of(function)
        return self.fixed.get(function) or self.current(function)

    def current(self, expression: Expr) -> Formula:
        """One that follows what user code has assigned to its ``Constant``s and ``Function``s."""
        if known := self._current.get(expression):
            data, checksum, formula = known
            if not (data and self.roots.comm.allreduce(_checksum(data) != checksum)):
                return formula
        nodes = unique_pre_traversal(expression)
        data = [n for n in nodes if isinstance(n, Constant | Function) and self._is_data(n)]
        self._current[expression] = data, _checksum(data), (formula := self.of(expression))
        return formula

    def of(self, expression: Expr, *, resamples: bool = False) -> Formula:
        """With the present values of those. A table is read anew only if it `resamples`."""
        base, inputs, done = self._base, dict[Expr, Input](), dict[Expr, Expr]()

        def replacement(node: Expr) -> Expr | None:
            if not isinstance(node, Constant | Coefficient | Grad | GeometricQuantity):
                return None
            is_plain = node in base.formulas and node not in base.flattened
            if node not in done and is_plain and node not in self.fixed:
                done[node] = substitute(
                    expand_derivatives(as_ufl(base.formulas[node])), replacement
                )
            elif node not in done:
                entries = np.arange(int(np.prod(node.ufl_shape))).reshape(node.ufl_shape)
                name = stand_in(f"input{len(inputs)}", entries.size)
                inputs[name] = self._input(node, resamples)
                parts = np.vectorize(lambda i: name[int(i)], otypes=[object])(entries).tolist()
                done[node] = as_tensor(parts) if node.ufl_shape else parts
            return done[node]

        function = ArrayFunction(substitute(expand_derivatives(expression), replacement), inputs)
        return Formula(function, [inputs[name] for name in function.terminals])

    def _is_data(self, terminal: Expr) -> bool:
        return terminal is not self._base.centres and terminal is not self._base.mesh.coordinates

    def _input(self, node: Expr, resamples: bool) -> Input:
        base = self._base
        if isinstance(node, Constant):
            return Input("constant", node.dat.data_ro.ravel().copy())
        if isinstance(node, SpatialCoordinate) or node is base.mesh.coordinates:
            return Input("position")
        if node is base.centres:
            return Input("centre")
        if node in self.fixed:
            return Input("formula", self.fixed[node])
        if node in base.flattened:
            return Input("flattened", self.of(base.formulas[node], resamples=resamples))
        if isinstance(node, Grad) and (function := node.ufl_operands[0]) in base.formulas:
            return Input("gradient", self.of(function, resamples=resamples), degree_of(function))
        if resamples and isinstance(node, Function) and hasattr(node, "evaluator"):
            return Input("table", node.evaluator)
        degree = max([base.degree, *map(degree_of, extract_coefficients(node))])
        vector = as_vector([node[i] if i else node for i in np.ndindex(node.ufl_shape)])
        space = nodal_space(base.mesh, degree, len(vector))
        values = interpolated(vector, space).dat.data_ro.reshape(-1, len(vector))
        dofs = dofs_at(space, base.cell.of_degree(degree).nodes)
        return Input(
            "polynomials", self.roots.at_nodes(values[dofs[: base.cell_count]], degree), degree
        )


def _checksum(data: Sequence[Constant | Function]) -> int:
    return sum(zlib.crc32(each.dat.data_ro.tobytes()) for each in data)
