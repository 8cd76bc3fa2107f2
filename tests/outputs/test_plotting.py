"""Pictures hold the field's exact values in the right places."""

import json

import firedrake as fd
import numpy as np
import pytest
from matplotlib import pyplot
from mpi4py import MPI
from PIL import Image, ImageSequence

from firedrake_mhd import Animation, MHDSolver, Primitive, overview, plot
from firedrake_mhd.cases import get_case
from firedrake_mhd.cases.meshes import box


@pytest.fixture
def folder(tmp_path):
    return MPI.COMM_WORLD.bcast(tmp_path)


def make(cell="quadrilateral"):
    mesh = box(cell, 4)
    x = fd.SpatialCoordinate(mesh)
    density = 1 + x[0] ** 2 + 2 * x[len(x) - 1]
    return MHDSolver(mesh, Primitive(density=density, pressure=2, velocity=(3, 4)), degree=2)


def pixels(ax):
    """The coordinates and values of an image, as they are drawn."""
    (image,) = ax.images
    assert image.origin == "lower"
    left, right, bottom, top = image.get_extent()
    values = np.asarray(image.get_array())
    y, x = (np.indices(values.shape) + 0.5) / np.reshape(values.shape, (2, 1, 1))
    return left + (right - left) * x, bottom + (top - bottom) * y, values


def test_an_image_resolves_the_inside_of_cells(folder):
    ax = plot(make(), "density", folder / "new" / "a.png", x=(0.3, 0.45), edges=True, points=100)
    x, y, values = pixels(ax)
    assert values == pytest.approx(1 + x**2 + 2 * y, abs=1e-12)
    assert (ax.get_title(), ax.get_xlim()) == ("Density, t = 0", (0.3, 0.45))
    assert len(ax.collections[0].get_segments()) == 4 * 4
    assert Image.open(folder / "new" / "a.png").format == "PNG"
    assert not pyplot.get_fignums()


def test_a_slice_of_2d_is_a_curve(folder):
    ax = pyplot.figure().add_subplot()
    assert plot(make(), x=0.4, ax=ax) is ax
    y, values = ax.lines[0].get_data()
    assert values == pytest.approx(1.16 + 2 * y, abs=1e-12)
    assert (ax.get_xlabel(), ax.get_title()) == ("y", "Density, x = 0.4, t = 0")


def test_vectors_and_logarithms_show_magnitudes(folder):
    solver = make()
    assert pixels(plot(solver, "velocity", points=8))[2] == pytest.approx(5)
    ax = plot(solver, -solver.pressure, log=True, limits=(1, 10), points=8)
    assert pixels(ax)[2] == pytest.approx(2)
    assert ax.images[0].norm(10**0.5) == pytest.approx(0.5)


def test_3d_is_sliced(folder):
    solver = get_case("rayleigh-taylor").solver(4, degree=2)
    ax = plot(solver, points=20)
    _, z, values = pixels(ax)
    assert values == pytest.approx(np.where(z < 0, 1, 3))
    assert (ax.get_ylabel(), ax.get_title()) == ("z", "Density, y = 0, t = 0")
    assert pixels(plot(solver, "pressure", z=0.3, points=8))[2] == pytest.approx(6 - 3 * 0.3)
    assert sum(len(ax.images) for ax in overview(solver).axes) == 4


def test_the_overview_in_1d(folder):
    axes = overview(get_case("brio-wu").solver(10, degree=2), folder / "a.png").axes
    assert [ax.get_title() for ax in axes] == ["Density", "Pressure", "|∇·B|", "1 − f"]
    x, pressure = axes[1].lines[0].get_data()
    assert pressure == pytest.approx(np.where(x < 0.5, 1, 0.1))


def test_mistakes_are_named(folder):
    solver = make()
    for cause, options in [
        ("only the axes xy", {"z": 0}),
        ("misses the mesh", {"y": 2}),
        ("one axis must be left", {"x": 0.5, "y": 0.5}),
        ("ascending pair", {"x": (1, 0)}),
        ("positive if log", {"log": True, "limits": (0, 1)}),
        ("edges can only", {"y": 0.5, "edges": True}),
    ]:
        with pytest.raises(ValueError, match=cause):
            plot(solver, points=4, **options)
    with pytest.raises(ValueError, match=r"end in \.gif"):
        Animation("a.mp4", every=1)
    with pytest.raises(ValueError, match="one of"):
        solver.run(0.01, outputs=[Animation(folder / "a.gif", "rho", every=1)])
    solver.step()
    (folder / "a.gif").write_text("mine")
    with pytest.raises(ValueError, match="cannot continue"):
        solver.run(2 * solver.t, outputs=[Animation(folder / "a.gif", every=1, points=4)])
    assert (folder / "a.gif").read_text() == "mine"


def film(path):
    with Image.open(path) as image:
        times = json.loads(image.info["comment"])["times"]
        return times, np.array([frame.convert("RGB") for frame in ImageSequence.Iterator(image)])


def test_a_continued_animation_equals_an_unbroken_one(folder):
    def outputs(name):
        return [Animation(folder / name, every=1 / 128, points=16)]

    make().run(3 / 128, 1 / 1024, outputs=outputs("whole.gif"))
    times, frames = film(folder / "whole.gif")
    assert times == [0, 1 / 128, 2 / 128, 3 / 128]
    assert len(frames) == 4

    # The first run went on past the time from which the second continues.
    make().run(2.5 / 128, 1 / 1024, outputs=outputs("parts.gif"))
    solver = make()
    solver.run(1 / 128, 1 / 1024)
    solver.run(3 / 128, 1 / 1024, outputs=outputs("parts.gif"))
    assert film(folder / "parts.gif")[0] == times
    assert np.array_equal(film(folder / "parts.gif")[1], frames)

    make().run(1 / 128, outputs=outputs("parts.gif"))
    assert film(folder / "parts.gif")[0] == times[:2]


@pytest.mark.parallel(3)
def test_all_ranks_draw_the_whole_picture(folder):
    solver = make()
    ax = plot(solver, "density", folder / "a.png", edges=True, points=20)
    x, y, values = pixels(ax)
    assert values == pytest.approx(1 + x**2 + 2 * y, abs=1e-12)
    assert len(ax.collections[0].get_segments()) == 16 * 4
    assert Image.open(folder / "a.png").format == "PNG"
    for t_end in (0.01, 0.02):
        solver.run(t_end, outputs=[Animation(folder / "a.gif", every=0.01, points=16)])
    assert film(folder / "a.gif")[0] == [0, 0.01, 0.02]
    with pytest.raises(ValueError, match="cannot be written"):
        plot(solver, path=folder / "a.png" / "b.png", points=4)
