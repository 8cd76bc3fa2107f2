"""A wheel holds the whole package, and runs away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def files_of(package):
    paths = (path for path in package.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(package) for path in paths if path.is_file()}


def test_a_wheel_installs_and_runs_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    environment = dict(os.environ, PYTHONPATH=str(target))

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    # Building from a copy leaves no build directory in the checkout.
    shutil.copytree(ROOT / "firedrake_mhd", source / "firedrake_mhd")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index")
    run(*pip, "wheel", *offline, "--no-build-isolation", source)
    run(*pip, "install", *offline, "--target", target, *tmp_path.glob("*.whl"))

    assert files_of(target / "firedrake_mhd") == files_of(source / "firedrake_mhd")
    home = run(sys.executable, "-c", "import firedrake_mhd; print(firedrake_mhd.__file__)")
    assert home == f"{target / 'firedrake_mhd' / '__init__.py'}\n"
    tiny = "--cells=6", "--degree=2", "--t-end=0.001", "--every=0.01"
    run(target / "bin" / "firedrake-mhd", "orszag-tang", *tiny)
    assert (tmp_path / "orszag-tang" / "overview.png").read_bytes().startswith(b"\x89PNG")
