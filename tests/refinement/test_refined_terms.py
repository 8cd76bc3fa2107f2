"""The further terms, on hanging faces and through regrids."""

import firedrake as fd
import numpy as np
import pytest
from refined import atmosphere, ball, blast, code_of_atmosphere, leaves, radius, totals, whole
from support import at_nodes, distance, orders

from firedrake_mhd import (
    Axis,
    Conduction,
    Cooling,
    DensityFloor,
    Driving,
    Gravity,
    Hall,
    Isothermal,
    MHDSolver,
    Primitive,
    Refinement,
    Reflecting,
    Resistivity,
    Viscosity,
    Wall,
    load_checkpoint,
    sample_grid,
)
from firedrake_mhd.cases.meshes import bent, box

pytestmark = pytest.mark.filterwarnings("ignore:refinement has reached max_cells")


def test_a_cold_equilibrium_on_hanging_faces_stays_at_rest():
    solver = atmosphere(bump=0)
    before = solver.state.dat.data_ro.copy()
    solver.run(0.02)
    assert solver.statistics.dual_energy_share == 1 and np.ptp(leaves(solver).forest.levels)
    assert np.abs(solver.state.dat.data_ro - before).max() < 1e-13


def test_all_its_data_go_through_regrids_and_a_restart(tmp_path):
    solver = atmosphere()
    solver.run(0.02)
    solver.save_checkpoint(tmp_path / "run.h5")
    keys, saved = whole(solver)[0], load_checkpoint(tmp_path / "run.h5")
    resumed = MHDSolver.from_checkpoint(saved, **code_of_atmosphere())
    for each in solver, resumed:
        each.run(0.08)
    dye = at_nodes(solver, solver.tracers["dye"])
    assert not np.array_equal(keys, whole(solver)[0])
    assert all(map(np.array_equal, whole(solver), whole(resumed)))
    assert solver.statistics == resumed.statistics
    assert dye.min() > -1e-13 and dye.max() < 1 + 1e-13
    with pytest.raises(ValueError, match="an equilibrium that its diffusion"):
        MHDSolver.from_checkpoint(saved, **code_of_atmosphere() | {"diffusion": []})


@pytest.mark.slow
@pytest.mark.opencl
@pytest.mark.filterwarnings("ignore:OpenCL finds no GPU")
def test_opencl_gives_the_same():
    solvers = [atmosphere(backend=backend) for backend in ("cpu", "opencl")]
    for solver in solvers:
        solver.run(0.02)
    assert np.abs(whole(solvers[0])[1] - whole(solvers[1])[1]).max() < 1e-11


@pytest.mark.slow
def test_a_conducting_equilibrium_keeps_the_coefficient_that_it_started_with():
    mesh, kappa = box("quadrilateral", 4, periodic="x"), fd.Constant(0.01)
    y = fd.SpatialCoordinate(mesh)[1]
    steady, centre = Primitive(density=1 / (1 + fd.sin(fd.pi * y)), pressure=1), fd.Constant(0.2)

    def heating(state, t):
        return [0] * 7 + [0.01 * fd.pi**2 * fd.sin(fd.pi * y)]

    def change(doubles):
        kappa.assign(0.01), centre.assign(0.2)
        solver = MHDSolver(
            mesh,
            steady,
            degree=2,
            equilibrium=steady,
            boundaries={"on_boundary": Wall(temperature=1)},
            sources=[heating],
            diffusion=[Conduction(kappa)],
            refinement=Refinement(1, indicator=False, region=abs(y - centre) < 0.1),
        )
        energy = totals(solver)[7]
        kappa.assign(0.02 if doubles else 0.01), centre.assign(0.8)
        solver.run(0.1)
        return totals(solver)[7] - energy

    loss = 0.1 * 0.01 * 2 * np.pi
    assert abs(change(False)) < loss / 500  # regrids disturb it, as in the next test
    assert change(True) == pytest.approx(-loss, rel=0.1)


@pytest.mark.slow
def test_regrids_disturb_an_equilibrium_by_its_quadrature_error_alone():
    def speed(cells):
        mesh, centre = fd.IntervalMesh(cells, 20), fd.Constant(4.0)
        (x,) = fd.SpatialCoordinate(mesh)
        gas = Primitive(density=fd.exp(-x), pressure=fd.exp(-x))
        code = {"sources": [Gravity((-1,))], "boundaries": {"on_boundary": Reflecting()}}
        refinement = Refinement(2, indicator=False, region=abs(x - centre) < 1)
        solver = MHDSolver(mesh, gas, equilibrium=gas, refinement=refinement, **code)
        centre.assign(16)
        solver.run(3)
        state = solver.state.dat.data_ro
        return np.abs(state[:, 1] / state[:, 0]).max()

    coarse, fine = speed(20), speed(40)
    assert coarse < 2e-6 and np.log2(coarse / fine) > 5.5


@pytest.mark.parametrize(
    ("cell", "degree", "is_curved"),
    [
        ("quadrilateral", 2, False),
        *(
            pytest.param(cell, *rest, marks=pytest.mark.slow)
            for cell in ("quadrilateral", "triangle")
            for rest in ((1, False), (3, True))
        ),
    ],
)
def test_rings_conserve_with_super_steps_and_species(cell, degree, is_curved):
    mesh = box(cell, 4, periodic="y")
    mesh = bent(mesh, 0.03, 2) if is_curved else mesh
    r, z = fd.SpatialCoordinate(mesh)
    inside = fd.conditional((r - 0.15) ** 2 + (z - 0.5) ** 2 < 0.15**2, 1, 0)
    gas = Primitive(
        density=1 + 2 * inside,
        pressure=1 + 30 * inside,
        velocity=(0, 0.2, r * (1 - r)),
        magnetic_field=(0, 0.5),
        tracers={"a": inside, "b": 1 - inside},
    )
    solver = MHDSolver(
        mesh,
        gas,
        degree=degree,
        coordinates="cylindrical",
        boundaries={1: Axis(), 2: Reflecting()},
        diffusion=[Conduction(1)],
        refinement=Refinement(2),
    )

    def kept():
        spin = fd.SpatialCoordinate(solver.mesh)[0] * solver.state[3]
        others = [fd.assemble(f * solver.dx) for f in (spin, solver.density * solver.tracers["a"])]
        return np.append(totals(solver)[[0, 2, 5, 7]], others)

    before, cells = kept(), solver.mesh.num_cells()
    solver.run(0.03)
    a, b = (at_nodes(solver, solver.tracers[name]) for name in "ab")
    assert solver.mesh.num_cells() > cells and len(solver._backend.registers) > 3
    assert np.abs(kept() - before).max() < 1e-12
    assert min(a.min(), b.min()) > -1e-13 and np.abs(a + b - 1).max() < 1e-12


@pytest.mark.parametrize("eta", [0.01, pytest.param(1.0, marks=pytest.mark.slow)])
def test_diffusion_keeps_its_order_across_hanging_faces(eta):
    def field(mesh, t):
        x, y = fd.SpatialCoordinate(mesh)
        return 1e-5 * fd.sin(2 * fd.pi * (x + y)) * fd.Constant(np.exp(-8 * np.pi**2 * eta * t))

    errors, t_end = [], 0.005 / eta
    for cells in 4, 8:
        mesh = box("quadrilateral", cells)
        solver = MHDSolver(
            mesh,
            Primitive(density=1, pressure=1, magnetic_field=(0, 0, field(mesh, 0))),
            degree=2,
            diffusion=[Resistivity(eta)],
            refinement=Refinement(1, indicator=False, region=ball(mesh, 0.1)),
        )
        solver.run(t_end, t_end / cells / 2 if eta == 1 else None)
        errors.append(distance(solver, solver.magnetic_field[2], field(solver.mesh, t_end)))
    assert orders(errors) > 2.5


def stirred_cloud(cells, refinement):
    mesh = box("quadrilateral", cells)
    speed = 1 + fd.sin(2 * fd.pi * fd.SpatialCoordinate(mesh)[0]) / 5
    return MHDSolver(
        mesh,
        Primitive(density=0.2 + 5 * fd.exp(-((radius(mesh) / 0.08) ** 2))),
        degree=2,
        eos=Isothermal(speed),
        sources=[Driving(0.5, (1, 1.5), 0.2), DensityFloor(0.19)],
        refinement=refinement,
    )


def test_an_isothermal_gas_keeps_its_temperature_and_its_sources_their_budgets():
    solver = stirred_cloud(8, Refinement(2))
    mass, cells = totals(solver)[0], solver.mesh.num_cells()
    solver.run(0.2)
    speed = 1 + fd.sin(2 * fd.pi * fd.SpatialCoordinate(solver.mesh)[0]) / 5
    assert solver.mesh.num_cells() != cells and solver.statistics.added_mass > 0
    assert np.abs(at_nodes(solver, solver.temperature / speed**2) - 1).max() < 1e-13
    assert totals(solver)[0] - mass == pytest.approx(solver.statistics.added_mass, abs=1e-13)
    assert solver.statistics.source_energy[0] == pytest.approx(0.5 * 0.2 * mass, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        {"sources": [Cooling([0.1, 10], [1, 5])]},
        {"diffusion": [Hall(0.01), Resistivity(0.002)]},
        {"diffusion": [Conduction(0.05, along_field=True), Viscosity(0.01)]},
        {"riemann": "hlld"},
    ],
    ids=["cooling", "hall", "anisotropic", "hlld"],
)
def test_other_terms_give_the_uniform_answer(code):
    fields = []
    for cells, refinement in (8, Refinement(2)), (16, None), (32, None):
        mesh = box("quadrilateral", cells)
        solver = MHDSolver(mesh, blast(mesh), degree=2, refinement=refinement, **code)
        energy = totals(solver)[7]
        solver.run(0.08)
        gained = sum(solver.statistics.source_energy) + solver.statistics.dual_energy_error
        assert totals(solver)[7] - energy == pytest.approx(gained, abs=1e-12)
        fields.append(sample_grid(solver, "pressure", 48)[-1])
    own, of_half = (np.abs(each - fields[2]).mean() for each in fields[:2])
    assert own < of_half / 4


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_noise_on_hanging_faces_does_not_grow(cell, degree):
    mesh = box(cell, 4)
    gas = Primitive(density=1, pressure=1, velocity=(0.5, 0.2), magnetic_field=(1, 0.3, 0.2))
    refinement = Refinement(2, indicator=False, region=ball(mesh, 0.1))
    solver = MHDSolver(mesh, gas, degree=degree, refinement=refinement)
    steady = solver.state.dat.data_ro.copy()
    solver.state.dat.data[:] += 1e-8 * np.random.default_rng(0).normal(size=steady.shape)
    sizes = []
    for t in 2, 20:
        solver.run(t, progress=False)
        sizes.append(np.abs(solver.state.dat.data_ro - steady).max())
    assert sizes[1] < 1.2 * sizes[0]
