"""The first cells of a run with refinement, and its state on them."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from firedrake_mhd.meshes.forest.formulas import Formula, Formulas
from firedrake_mhd.meshes.forest.leaves import Leaves
from firedrake_mhd.physics.equations import COMPONENTS
from firedrake_mhd.problem.initial import choose_floors
from firedrake_mhd.refinement.present_model import present_model
from firedrake_mhd.refinement.regridding import Marker, problem_on
from firedrake_mhd.refinement.settings import Refinement
from firedrake_mhd.splitting import backend_for
from firedrake_mhd.terms.model import Model


def fix_formulas(model: Model, formulas: Formulas) -> None:
    """Now, before user code can assign to the ``Constant``s in them."""
    if model.well_balancing:
        model.well_balancing.cancel_by_formula(model.sources)
    for function in model.fixed_data.values():
        formulas.behind(function)


def initial_leaves(
    model: Model, formulas: Formulas, marker: Marker, backend_name: str, device: str | None
) -> tuple[Leaves, np.ndarray]:
    """And ``[owned cell, node, component]``: the initial data, evaluated anew on each forest."""
    problem, settings = model.problem, marker.settings
    # What is taken as exact must match the initial data, and has only the mesh's own nodes.
    resamples = not any(formulas.behind(each).has_data for each in model.exact_data.values())
    data, cell = formulas.of(model.initial_data, resamples=resamples), formulas.roots.cell

    forest, backend = marker.sampling(), None
    for _ in range(2 * settings.levels + 2):
        leaves = Leaves(forest, formulas)
        on_leaves, values = problem_on(leaves, problem), data(leaves.own_patch, cell.degree)
        backend = (
            backend.on(on_leaves) if backend else backend_for(on_leaves, (), backend_name, device)
        )
        backend.load_rows(values)
        if not leaves.comm.allreduce(np.isfinite(values).all(), MPI.LAND):
            break  # for the checks to name
        if (found := marker(backend)) is None:
            break
        forest = found
    return leaves, values


def with_scales_of(model: Model, leaves: Leaves, values: np.ndarray) -> Model:
    """With the floors and the terms' ranges of the data on the leaves, which it checks."""
    problem = model.problem
    state = leaves.function(values[:, :, :COMPONENTS])
    floors = choose_floors(leaves, problem.equations, state, problem.entropy_filter)
    for term in model.terms:
        term.take_initial(leaves, values)
    return replace(model, problem=replace(problem, floors=floors))


class RefinedStart:
    """Takes the `model` of the user's mesh onto the first leaves. See `Marker` for the `region`."""

    def __init__(
        self, model: Model, settings: Refinement, formulas: Formulas, region: Formula | None
    ) -> None:
        self.model, self.formulas = model, formulas
        fix_formulas(model, formulas)
        self.marker = Marker(model, settings, formulas, region)

    def from_initial_data(self, backend_name: str, device: str | None) -> Model:
        """The `present_model`, on cells that resolve them."""
        leaves, values = initial_leaves(
            self.model, self.formulas, self.marker, backend_name, device
        )
        leaves.make_mesh()
        self.model = with_scales_of(self.model, leaves, values)
        return self.holding(leaves, values)

    def holding(self, leaves: Leaves, values: np.ndarray) -> Model:
        """The `present_model` with ``[owned cell, node, component]``."""
        present, first = present_model(self.model, problem_on(leaves, self.model.problem)), 0
        for function in present.evolved:
            data, width = function.dat.data_wo, function.function_space().value_size
            data[leaves.dofs] = values[:, :, first : first + width].reshape(
                *leaves.dofs.shape, *data.shape[1:]
            )
            first += width
        for term in present.terms:
            term.after_store()
        return present
