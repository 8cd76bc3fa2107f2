"""A wheel holds the whole package and runs away from the checkout. The install knows its limits."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("Darwin arm64 none micromamba", "not macOS. Use a Linux container, or install Firedrake"),
        ("MINGW64_NT-10.0 x86_64 none conda", "not Windows. Run it in WSL 2"),
        ("FreeBSD amd64 none", "needs Linux, not FreeBSD"),
        ("Linux armv7l GLIBC dpkg-query apt-get", "x86_64 or aarch64, not armv7l"),
        ("Linux x86_64 musl micromamba", "glibc, not musl"),
        ("Linux x86_64 GLIBC dpkg-query", "On another Linux, put micromamba"),
        # These pass, and stop at the next check.
        ("Linux x86_64 GLIBC dpkg-query apt-get", "older than 3.11"),
        ("Linux aarch64 GLIBC micromamba", "older than 3.11"),
    ],
)
def test_the_install_refuses_a_system_before_it_writes_anything(system, message, tmp_path):
    name, machine, library, *tools = system.split()
    clone, programs = tmp_path / "clone", tmp_path / "bin"
    shutil.copytree(ROOT / "scripts", clone / "scripts")
    programs.mkdir()
    for program in "dirname", "head", "cat":
        (programs / program).symlink_to(shutil.which(program))
    stand_ins = dict.fromkeys([*tools, "python3"], "exit 1") | {
        "uname": f'[ "$1" = -m ] && echo {machine} || echo {name}',
        "ldd": f"echo {library} >&2; exit 1",
    }
    for program, body in stand_ins.items():
        (programs / program).write_text(f"#!/bin/sh\n{body}\n")
        (programs / program).chmod(0o755)
    command = [shutil.which("bash"), clone / "scripts" / "install.sh"]
    done = subprocess.run(command, env={"PATH": str(programs)}, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert message in line
    assert (done.returncode, [path.name for path in clone.iterdir()]) == (1, ["scripts"])
