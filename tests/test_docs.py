"""The Python in the README and the manual runs, page by page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
CODE = {
    name: re.findall(r"^```python\n(.*?)^```", text, re.S | re.M) for name, text in PAGES.items()
}


@pytest.mark.parametrize("page", sorted(name for name, blocks in CODE.items() if blocks))
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in CODE[page]:
        exec(compile(block, page, "exec"), namespace)
    assert len(namespace) > 2


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
            assert (folder / target).exists(), f"{name} links to {target}"


def test_the_reference_covers_every_public_name():
    import firedrake_mhd

    for name in firedrake_mhd.__all__:
        assert getattr(firedrake_mhd, name).__doc__
        assert f"`{name}" in PAGES["api.md"]
