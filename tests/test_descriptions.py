"""A kernel is a function of its description, which says all that shapes it and nothing else."""

import gc
import weakref
from itertools import combinations

import firedrake as fd
import pytest
from ufl import as_vector, diff, variable

from firedrake_mhd import (
    Conduction,
    EntropyFilter,
    Gravity,
    MHDSolver,
    Primitive,
    Reflecting,
    Resistivity,
)
from firedrake_mhd.cases.meshes import bent, box
from firedrake_mhd.codegen.cpu.simd import VectorSchedule
from firedrake_mhd.codegen.kernel import NEW, Kernel, KernelCache
from firedrake_mhd.codegen.substitution import stand_in
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.problem import choose_equations
from firedrake_mhd.problem.point_expression import signature
from firedrake_mhd.splitting import largest_kernels
from firedrake_mhd.terms.model import build_model, initial_start


def kernels(mesh=None, *, gamma=1.4, settings=None, coordinates="cartesian", dye=None, **terms):
    d = Discretisation(mesh or box("triangle", 3), terms.pop("degree", 2), coordinates)
    settings, tracers = settings or EntropyFilter(), {} if dye is None else {"dye": dye}
    equations = choose_equations(d, gamma, settings)
    start = initial_start(
        d, equations, settings, Primitive(density=1, pressure=1, tracers=tracers), None
    )
    model = build_model(
        d, equations, settings, start, **{"boundaries": {}, "sources": (), "diffusion": ()} | terms
    )
    return tuple(largest_kernels(model.problem, model.terms))


def drag(rate):
    return lambda state, t: [0, *(-rate * state.momentum), 0, 0, 0, 0]


def test_numbers_and_the_size_of_the_mesh_are_no_part_of_a_description():
    def described(cells, value):
        mesh = box("triangle", cells)
        x = fd.SpatialCoordinate(mesh)[0]
        return kernels(
            mesh,
            gamma=1 + value,
            settings=EntropyFilter(pressure_floor=1e-3 * value),
            dye=value,
            sources=[Gravity((value, x ** fd.Constant(cells))), drag(fd.Constant(value))],
            diffusion=[Resistivity(value)],
        )

    first, second = described(3, 0.25), described(4, 0.5)
    assert first == second
    assert hash(first) == hash(second)


def test_whatever_shapes_the_code_is():
    """On triangles, conduction along B has other bounds than conduction in all directions."""
    variants = [
        {},
        {"degree": 3},
        {"mesh": bent(box("triangle", 3), order=2)},
        {"mesh": box("quadrilateral", 3)},
        {"settings": EntropyFilter(kernel="k^2")},
        {"settings": EntropyFilter(relax_resolved=False)},
        {"settings": EntropyFilter(damp_divergence=False)},
        {"dual_energy": False},
        {"dye": 1},
        {"sources": [drag(1.5)]},
        {"sources": [drag(1.5 + 1e-15)]},
        {"diffusion": [Resistivity(1)]},
        {"diffusion": [Conduction(1)]},
        {"diffusion": [Conduction(1, along_field=True)]},
    ]
    stages = [kernels(**variant)[0] for variant in variants]
    assert all(first != second for first, second in combinations(stages, 2))


def test_a_result_does_not_depend_on_the_solvers_before_it(monkeypatch):
    def run(rate):
        flow = Primitive(density=1, pressure=1, velocity=1)
        solver = MHDSolver(box("interval", 8), flow, degree=2, sources=[drag(fd.Constant(rate))])
        solver.run(0.1, 1e-3)
        return solver.state.dat.data_ro[:, 1]

    assert run(1) == pytest.approx(fd.e**-0.1, rel=1e-9)
    monkeypatch.setattr(Kernel, "emit", None)
    assert run(2) == pytest.approx(fd.e**-0.2, rel=1e-9)


def test_a_kept_kernel_keeps_no_mesh_alive():
    mesh = box("interval", 8, periodic="")
    options = {
        "boundaries": {(1, 2): Reflecting()},
        "sources": [Gravity(fd.SpatialCoordinate(mesh))],
    }
    kept, alive = kernels(mesh, diffusion=[Resistivity(1)], **options), weakref.ref(mesh)
    del mesh, options
    gc.collect()
    assert kept
    assert alive() is None


def constant(k, value):
    k.set(k.cell_argument("result", 1, written=True)[0], value)


def test_kernels_that_never_come_again_do_not_pile_up_or_push_out_others():
    cache = KernelCache()

    def ask(value):
        return weakref.ref(cache(Kernel(constant, 1, (value,)), VectorSchedule(2)))

    usual = ask(-1.0)
    assert ask(-1.0)() is usual()
    others = [ask(float(value)) for value in range(5 * NEW)]
    gc.collect()
    assert sum(other() is not None for other in others) == NEW
    assert usual() is not None


def test_a_closure_cannot_describe_a_kernel():
    with pytest.raises(AssertionError, match="closure"):
        Kernel(drag(1), 1, ())


def test_a_signature_tells_expressions_apart_but_not_their_indices():
    def expressions():
        u, i, j = stand_in("u", 2), *fd.indices(2)
        matrix, first, second = fd.outer(u, as_vector([1, 2])), variable(u[0]), variable(u[0])
        products = [
            matrix[i, j] * matrix[i, j],
            matrix[i, j] * matrix[j, i],
            2 * u,
            3 * u,
            u[0],
            u[1],
        ]
        return [*products, diff(first**2, first), diff(first**2, second)]

    first, second = ([signature(e) for e in expressions()] for _ in range(2))
    assert first == second
    assert len(set(first)) == len(first)
