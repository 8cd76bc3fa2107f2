"""Every notebook runs at a tiny size, and none is stored with outputs."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
#: Those that go with a page of the manual.
PAGES = {"analysis": "analysis.md", "own_scheme": "own-scheme.md"}
#: For each other notebook, what must hold of its variables at the end.
RESULTS = {
    "blast": lambda v: v["solver"].t == 1e-5,
    "brio_wu": lambda v: v["errors"].brio_wu_error(v["solver"]) < 0.05,
    "orszag_tang": lambda v: v["solver"].t == 0.5 and list(v["cuts"]) == ["4² cells"],
    "rayleigh_taylor": lambda v: v["shares"][0] == pytest.approx(0.5),
    "shock_cloud": lambda v: v["density"] == pytest.approx(v["density"][:, ::-1], abs=1e-6),
    "tutorial": lambda v: list(v["weak"]) == list(v["strong"]) == [0, 0.01],
    "vortex": lambda v: "(2.89)" in v["error_table"],
}


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("name", PAGES)
def test_a_pages_notebook_has_its_code(name):
    """Which test_docs.py runs."""
    page = (FOLDER.parent / "docs" / PAGES[name]).read_text("utf-8")
    cells = code_cells(FOLDER / f"{name}.ipynb")
    blocks = re.findall(r"^```python\n(.*?)\n^```", page, re.S | re.M)
    assert ["".join(cell["source"]) for cell in cells] == blocks
    assert not any(cell["outputs"] for cell in cells)


@pytest.mark.parametrize(
    "path",
    sorted(path for path in FOLDER.glob("*.ipynb") if path.stem not in PAGES),
    ids=lambda path: path.stem,
)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTEBOOK_SIZE", "tiny")
    # In this process, since a kernel for each would spend most of its time on imports.
    variables = {}
    for cell in code_cells(path):
        assert (cell["outputs"], cell["execution_count"]) == ([], None)
        exec("".join(cell["source"]).replace("%matplotlib inline", ""), variables)
    assert RESULTS[path.stem](variables)


def test_the_runner_keeps_the_results(tmp_path):
    command = [sys.executable, FOLDER / "run.py", "vortex", "--size", "tiny", "--output", tmp_path]
    # Python's own copy of the environment lacks what MPI has added for this process.
    subprocess.run(command, check=True, env=dict(os.environ))
    outputs = [
        output for cell in code_cells(tmp_path / "vortex.ipynb") for output in cell["outputs"]
    ]
    kinds = [kind for output in outputs for kind in output.get("data", ()) if kind != "text/plain"]
    assert kinds == ["text/markdown", "image/png", "text/markdown"]
    assert "(2.89)" in (tmp_path / "vortex.html").read_text("utf-8")
