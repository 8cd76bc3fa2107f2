"""The drivers of `make validate` and `make bench`, and the figures that the manual derives."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = """
import os
import pages

def misses():
    return "2" + pages.check(False, "under 1")

pages.DOCS = pages.Path("docs")
sections = dict(misses=misses, crashes=lambda: 1 / 0, holds=lambda: "measured")
sections |= dict(dies=lambda: os._exit(9))
pages.main("{page}", {{name: sections[name] for name in {names!r}}}, None)
"""
EMPTY = "".join(
    f"<!-- {name} -->\nold\n<!-- end of {name} -->\n" for name in ("misses", "crashes", "holds")
)


def make(folder, target, slow_status, **scripts):
    """The real Makefile and drivers, around scripts whose sections take no time."""
    for name in "benchmarks", "docs", "scripts":
        (folder / name).mkdir()
    for name in "Makefile", "benchmarks/run_all.py", "benchmarks/pages.py":
        shutil.copy(ROOT / name, folder / name)
    (folder / "scripts/test.sh").write_text(f"#!/bin/sh\nexit {slow_status}\n")
    (folder / "scripts/test.sh").chmod(0o755)
    for script, names in scripts.items():
        text = SCRIPT.format(page=f"{script}.md", names=names)
        (folder / f"benchmarks/{script}.py").write_text(text)
        (folder / f"docs/{script}.md").write_text(EMPTY)
    command = ["make", "--old-file=tools", target, f"VENV_PYTHON={sys.executable}"]
    environment = {k: v for k, v in os.environ.items() if k not in ("DEVICE", "MAKEFLAGS")}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    last_list = done.stderr.rpartition("Misses and failures:")[2]
    return done, re.findall(r"^- (.*)", last_list, re.M)


def test_validation_goes_on_after_failed_tests_a_miss_and_a_crash(tmp_path):
    sections = ["misses", "crashes", "holds"]
    others = dict.fromkeys(
        ("cylindrical", "isothermal", "self_gravity", "sources", "adaptivity"), ("holds",)
    )
    others["demo_pictures"] = []
    done, faults = make(tmp_path, "validate", 1, validate=sections, diffusion=["misses"], **others)
    assert done.returncode != 0
    assert faults == [
        "`scripts/test.sh slow` failed with status 1",
        "validate.md, misses, missed: under 1",
        "validate.md, crashes, crashed with ZeroDivisionError: division by zero",
        "diffusion.md, misses, missed: under 1",
    ]
    lines = (tmp_path / "docs/validate.md").read_text().splitlines()
    assert lines[1::3] == ["2 **(missed)**", "old", "measured"]


def test_benchmarks_go_on_after_a_script_dies(tmp_path):
    done, faults = make(tmp_path, "bench", 0, bench=["misses", "dies"], diffusion_costs=["holds"])
    assert done.returncode != 0
    assert faults[0] == "bench.md, misses, missed: under 1"
    assert [fault.split("/")[-1] for fault in faults[1:]] == ["bench.py` failed with status 9"]
    assert "measured" in done.stdout


def test_a_run_without_faults_succeeds():
    command = [sys.executable, ROOT / "benchmarks/run_all.py", "true", "true"]
    assert subprocess.run(command, capture_output=True).returncode == 0


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def rows(path, first_cells):
    found = re.findall(rf"^\| ((?:{first_cells}) \|.*) \|$", (ROOT / path).read_text("utf-8"), re.M)
    return [row.split(" | ") for row in found]


def test_athena_has_the_recorded_costs(script):
    athena, recorded = script("time_to_error").ATHENA, {}
    for name, scheme, _, *numbers in rows("benchmarks/baseline/README.md", "|".join(athena)):
        recorded.setdefault(name, {})[scheme] = tuple(map(float, numbers))
    assert athena == recorded


def test_the_comparison_takes_the_cheaper_reconstruction(script):
    comparison = script("time_to_error").comparison
    assert "| parabolic | 2.85 | 0.10 |" in comparison({"orszag-tang": (9.54e-4, 1, 0.285)})
    assert "| 0.36 | 0.80 **(missed)** |" in comparison({"orszag-tang": (2.94e-3, 1, 0.285)})
    assert "| linear |" in comparison({"mild-blast": (1.0, 1, 1.0)})


def test_the_ratios_to_athena_follow_from_the_errors_and_times(script):
    module, ratios = script("time_to_error"), []
    for name, error, _, ours, *_, ratio in rows("docs/performance.md", "|".join(module.ATHENA)):
        theirs = min(module.athena_cost(name, each, float(error)) for each in module.ATHENA[name])
        ratios.append(ratio.split()[0])
        assert float(ratios[-1]) == pytest.approx(float(ours) / theirs, abs=0.015)
    page, readme = ((ROOT / n).read_text("utf-8") for n in ("docs/performance.md", "README.md"))
    (mean,) = re.findall(r"geometric mean of the ratios is (\d\.\d+)", page)
    assert f"{mean} of Athena++'s time" in readme
    assert "{}, {} and {}".format(*ratios) in readme


def test_the_manual_gives_the_local_memory_of_the_cell_that_just_fits(script):
    row = script("gpu_resources").local_memory_row("hexahedron", 4)
    assert row in (ROOT / "docs/gpu.md").read_text("utf-8")
