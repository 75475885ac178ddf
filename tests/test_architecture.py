"""The imports follow the order of the architecture page."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_each_part_imports_only_from_those_above_it():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)`", (ROOT / "docs/architecture.md").read_text(), re.M)
    upward = []
    for path in (ROOT / "mfgp_torch").rglob("*.py"):
        part = path.relative_to(ROOT / "mfgp_torch").parts[0].removesuffix(".py")
        # Top-level statements only: a checkpoint reaches storage from inside a function.
        for node in ast.parse(path.read_text()).body if part != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mfgp_torch"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, u) for u in used if order.index(u) > order.index(part)]
    assert upward == []


def test_importing_needs_no_extra():
    extras = ["matplotlib", "xarray", "dask", "distributed", "skfem", "smt", "emukit", "pandas"]
    block = f"import sys; sys.modules.update(dict.fromkeys({extras}))"
    code = f"{block}; import mfgp_torch as mf; mf.pde.solve, mf.plot.field"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
