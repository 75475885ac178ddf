"""The code of the README, the docs and the tutorials runs, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from inspect import ismodule
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import mfgp_torch
from mfgp_torch import analysis, design, kernels, operators, pde, plot

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/guides/*.md")])
REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))
EXAMPLES = {
    name: code
    for page in REFERENCE
    for name, code in re.findall(
        r"^## ([\w.]+)\n\n```python\n(.*?)^```", page.read_text(), re.S | re.M
    )
}


def public_names():
    """Every exported class and function, by its path from `mfgp_torch`."""
    names = [name for name in mfgp_torch.__all__ if not ismodule(getattr(mfgp_torch, name))]
    for module in analysis, design, kernels, operators, pde, plot:
        prefix = module.__name__.removeprefix("mfgp_torch.")
        names += [f"{prefix}.{name}" for name in module.__all__ if name not in mfgp_torch.__all__]
    return names


def name_of(path):
    return str(path.relative_to(ROOT))


def code_of(path):
    if path.suffix == ".py":
        return path.read_text()
    return "\n".join(re.findall(r"^```python\n(.*?)^```", path.read_text(), re.S | re.M))


@pytest.mark.manual
@pytest.mark.parametrize(
    "path",
    [path for path in [*PAGES, *sorted(ROOT.glob("tutorials/*.py"))] if code_of(path)],
    ids=name_of,
)
def test_code_runs(path, tmp_path):
    (tmp_path / "script.py").write_text(code_of(path))
    result = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES + REFERENCE, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        found = page.parent / target if target else page
        assert found.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", found.read_text(), re.M)
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in slugs, f"{target}#{anchor}"


def test_every_public_name_is_listed_and_has_an_example():
    page = (ROOT / "docs" / "api.md").read_text()
    listed = set(re.findall(r"\[`([\w.]+)`\]\(reference/", page))
    assert set(public_names()) - listed == set()
    assert listed == set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        exec(EXAMPLES[name], {})
    pyplot.close("all")
