"""Imports run one way: up the table in docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "firedrake_mhd"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path not in (PACKAGE / "__init__.py", PACKAGE / "__main__.py")
}


def imports(path):
    """The package's modules that a file imports as it is loaded."""
    found = set()
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("firedrake_mhd"):
            home = node.module.split(".")[1:]
            for alias in node.names:
                module = ".".join([*home, alias.name])
                found.add(module if module in MODULES else ".".join(home))
    return found


def test_each_layer_imports_only_from_itself_and_those_above():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page, re.M)
    layer = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    assert set(layer) == {module.split(".")[0] for module in MODULES}
    for module, path in MODULES.items():
        for other in imports(path):
            assert layer[other.split(".")[0]] <= layer[module.split(".")[0]], (module, other)


def test_no_modules_import_each_other():
    order = TopologicalSorter({module: imports(path) for module, path in MODULES.items()})
    assert set(order.static_order()) == set(MODULES)
