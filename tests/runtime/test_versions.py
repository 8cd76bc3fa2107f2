"""What the package asks of Firedrake, and what it says on import."""

import ast
import re
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet

import firedrake_mhd
from firedrake_mhd.runtime import versions

PACKAGE = Path(firedrake_mhd.__file__).parent
ROOT = next(folder for folder in Path(__file__).parents if (folder / "setup.cfg").exists())
#: Firedrake as it finds a PETSc with a partitioner and no direct solver, in a bare shell.
NO_MUMPS = """
import os, warnings, petsctools
os.environ.pop("OMP_NUM_THREADS", None)
warnings.filters[:] = [f for f in warnings.filters if "mumps" not in str(f)]
petsctools.get_external_packages = lambda: ["ptscotch"]
"""


def errors_of(program):
    command = sys.executable, "-c", program
    return subprocess.run(command, capture_output=True, text=True).stderr


def test_pip_and_the_installer_keep_to_the_tested_releases():
    (settings := ConfigParser()).read(ROOT / "setup.cfg")
    required = settings["options"]["install_requires"].split()
    assert {name + bounds for name, bounds in versions.TESTED.items()} <= set(required)
    script = (ROOT / "scripts" / "install.sh").read_text("utf-8")
    (installed,) = re.findall(r"^FIREDRAKE_VERSION=(.*)", script, re.M)
    assert installed in SpecifierSet(versions.TESTED["firedrake"])


@pytest.mark.parametrize(
    ("package", "version"),
    [("firedrake", "2027.4.0.dev0"), ("firedrake", "2026.4.1"), ("loopy", "unknown")],
)
def test_an_untested_release_gives_one_warning(monkeypatch, package, version):
    monkeypatch.setitem(versions.versions(), package, version)
    versions._warn_once.cache_clear()
    with pytest.warns(UserWarning, match=f"{version}: install '{package}>=") as warned:
        for _ in range(2):
            with versions.private_imports():
                pass
    assert len(warned) == 1


def test_a_firedrake_without_pyop2s_internals_is_named_as_the_cause():
    last = errors_of("""
import sys, firedrake, firedrake_mhd.runtime.versions
firedrake_mhd.runtime.versions.versions()["firedrake"] = "2027.4.0"
sys.modules["pyop2.global_kernel"] = None
from firedrake_mhd import MHDSolver
""").splitlines()[-1]
    assert re.match(r"ImportError: .*2027\.4\.0: install 'firedrake>=.*pyop2\.global_kernel", last)


@pytest.mark.parametrize(
    "start",
    [
        "from firedrake_mhd import MHDSolver",
        f"import site; site.addsitedir({str(ROOT / 'scripts' / 'install')!r}); import firedrake",
    ],
    ids=["the package", "the installed environment"],
)
def test_imports_are_silent(start):
    assert errors_of(NO_MUMPS + start) == ""


def test_firedrake_alone_would_warn():
    printed = errors_of(NO_MUMPS + "import firedrake")
    assert "mumps" in printed
    assert "OMP_NUM_THREADS" in printed


def test_firedrakes_internals_are_imported_in_few_files():
    users = {name: set() for name in ("pyop2", "tsfc", "gem", "FIAT", "finat")}
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None) or node.names[0].name
                users.get(module.split(".")[0], set()).add(path.name)
    assert users["pyop2"] == {"par_loop.py"}
    assert users["tsfc"] | users["gem"] == {"pointwise.py"}
    assert len(users["FIAT"] | users["finat"]) <= 2
