"""The package keeps to the architecture page."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "mfgp_torch").rglob("*.py")
}


def imported(tree):
    """The package's modules that a tree imports anywhere, in functions and for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found = [name if name in TREES else node.module for name in names]
            yield from (name for name in found if name in TREES)


@pytest.mark.parametrize(
    "code",
    ["def f():\n from mfgp_torch import storage", "if TYPE_CHECKING:\n import mfgp_torch.storage"],
)
def test_hidden_imports_are_seen(code):
    assert list(imported(ast.parse(code))) == ["mfgp_torch.storage"]


def test_each_part_imports_only_from_those_above_it():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)`", (ROOT / "docs/architecture.md").read_text(), re.M)

    def rank(module):
        return order.index(module.split(".")[1]) if "." in module else len(order)

    assert set(order) == {name.split(".")[1] for name in TREES if "." in name}
    assert [(a, b) for a, tree in TREES.items() for b in imported(tree) if rank(b) > rank(a)] == []


def test_there_is_no_import_cycle():
    TopologicalSorter({name: set(imported(tree)) for name, tree in TREES.items()}).prepare()


def test_no_module_imports_a_private_name_of_another():
    nodes = [n for tree in TREES.values() for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)]
    names = [a.name for node in nodes if node.module in TREES for a in node.names]
    assert [name for name in names if name.startswith("_")] == []


def test_no_two_classes_share_a_name():
    nodes = [n for tree in TREES.values() for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in Counter(n.name for n in nodes).items() if count > 1] == []


def test_importing_needs_no_extra():
    extras = ["matplotlib", "xarray", "dask", "distributed", "skfem", "smt", "emukit", "pandas"]
    extras += ["ax", "cf_xarray", "cftime", "meshio"]
    block = f"import sys; sys.modules.update(dict.fromkeys({extras}))"
    code = f"{block}; import mfgp_torch as mf; mf.pde.solve, mf.plot.field"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
