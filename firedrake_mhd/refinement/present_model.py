"""What user code sees of a run with refinement: ``Function``s on a mesh of the present cells."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from firedrake import Function
from ufl import Form
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr

from firedrake_mhd.codegen.substitution import substitute
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.problem import Problem
from firedrake_mhd.terms.model import Model


def present_model(model: Model, problem: Problem) -> Model:
    """From that of the user's mesh, for the `problem` on the leaves. Its state is still zero."""
    leaves = problem.discretisation
    assert isinstance(leaves, Leaves)
    leaves.make_mesh()
    if problem.background:
        problem = replace(problem, background=leaves.function(leaves.values_of(problem.background)))
    gas = model.isothermal
    return model.on_mesh_of(problem, gas and leaves.function(leaves.values_of(gas.sound_speed)))


class _NoData:
    """Stands for that of an outdated ``Function``, which Firedrake asks for whatever it does."""

    def __getattr__(self, name: str) -> NoReturn:
        raise ValueError(
            "this solver.state is outdated, and so is all that was made from it: refinement has "
            "changed the cells since. Ask the solver again for its state, fields, mesh and dx, or "
            "keep a state.copy(deepcopy=True)"
        )


def retire(function: Function, successor: Callable[[Any], Function]) -> None:
    """Make any use of it an error. An output may follow it to its `successor` in the solver."""
    if not isinstance(function.topological, _NoData):
        function.dat.data_wo[...] = np.nan  # for views of its components
        function.successor, function._data = successor, _NoData()  # noqa: SLF001


def on_present_cells(given: Expr | Form, leaves: Leaves, solver: Any = None) -> Expr | Form:
    """With the leaves' positions for the user's mesh's. With the `solver`, its outdated UFL too."""
    base = leaves.forest.roots.base

    def is_moved(domain: Any) -> bool:
        is_earlier = solver is not None and getattr(domain, "refines", None) is base.mesh
        return domain is base.mesh or (is_earlier and domain is not leaves.mesh)

    def replacement(node: Expr) -> Expr | None:
        if isinstance(node, GeometricQuantity) and is_moved(node._domain):  # noqa: SLF001
            return type(node)(leaves.mesh)
        if not isinstance(node, Function):
            return None
        return vars(node)["successor"](solver) if solver and "successor" in vars(node) else None

    if not isinstance(given, Form):
        return substitute(given, replacement)
    return Form(
        [
            integral.reconstruct(
                substitute(integral.integrand(), replacement),
                domain=leaves.mesh if is_moved(integral.ufl_domain()) else None,
            )
            for integral in given.integrals()
        ]
    )
