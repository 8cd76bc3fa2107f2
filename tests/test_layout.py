"""Each feature stays in its folder. `make lint` holds the imports to their layers."""

import re
from pathlib import Path

import pytest

import firedrake_mhd

PACKAGE = Path(firedrake_mhd.__file__).parent
#: These choose, store or show every feature.
USERS = ("cases", "outputs", "cli.py")


@pytest.mark.parametrize(
    ("folder", "words", "most"),
    [
        ("terms/diffusion", "diffus|resistivity|conduction", 6),
        ("terms/tracers", "tracer", 8),
        ("physics", "gamma|γ", 4),
    ],
)
def test_few_files_outside_a_features_folder_name_it(folder, words, most):
    names = (path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))
    outside = [name for name in names if not name.startswith((folder, *USERS))]
    naming = [name for name in outside if re.search(words, (PACKAGE / name).read_text(), re.I)]
    assert 0 < len(naming) <= most, naming


def test_the_top_of_the_package_is_short():
    modules = {path.stem for path in PACKAGE.glob("[!_]*.py")}
    assert {"forms", "filter_kernel", "splitting"} <= modules
    assert len(modules) <= 8
