"""MkDocs hooks. They add the README, the tutorials and the docstrings, and typeset the maths."""

import html
import json
import re
from functools import reduce
from pathlib import Path

from gpytorch.kernels import Kernel
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from torch.nn import Module

import mfgp_torch
from mfgp_torch.fitting.result import FitResult

ROOT = Path(__file__).parents[2]
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PRIVATE = "_.*"


def tutorial(script):
    """Turn a script of `# %%` cells into a page, with each figure after the cell that saves it."""
    parts = []
    for kind, cell in re.findall(r"^# %%(.*?)\n(.*?)(?=^# %%|\Z)", script.read_text(), re.S | re.M):
        if "markdown" in kind:
            parts.append(re.sub(r"^# ?", "", cell, flags=re.M).strip())
            continue
        parts.append(f"```python\n{cell.strip()}\n```")
        for name in re.findall(r'savefig\(\s*"output/(\w+)\.png"', cell):
            parts.append(f"![{name}](../images/{name}.png)")
    return "\n\n".join([*parts, f"Run this page with `python tutorials/{script.name}`."])


def hidden(thing):
    """A pattern for the members to leave out. torch and GPyTorch document their own methods."""
    bases = [base for base in (Module, Kernel) if base in getattr(thing, "__mro__", ())]
    theirs = [name for base in bases for name in vars(base) if not name.startswith("_")]
    return "|".join([PRIVATE, *theirs])


def docstring(thing, **options):
    options["filters"] = [f"!^({hidden(thing)})$"]
    return f"::: {thing.__module__}.{thing.__qualname__}\n    options: {json.dumps(options)}"


def reference(match):
    """Replace the heading of an example by that name's signature, docstring and members."""
    name, (owner, *path) = match[1], match[1].split(".")
    # `model.fit` stands for the member that every model has.
    start = mfgp_torch.CoKriging if owner == "model" else getattr(mfgp_torch, owner)
    thing = FitResult if name == "model.fit_result" else reduce(getattr, path, start)
    parents = [
        kind
        for kind in getattr(thing, "__mro__", [])[1:]
        if kind.__module__.startswith("mfgp_torch") and kind not in mfgp_torch.Kriging.__mro__
    ]
    inherited = [
        each for kind in parents for each in vars(kind) if not re.fullmatch(hidden(thing), each)
    ]
    blocks = [f'<a id="{name.replace(".", "").lower()}"></a>']
    blocks += [docstring(thing, heading=name, toc_label=name, inherited_members=inherited)]
    if parents and "__init__" not in vars(thing):
        blocks += [docstring(parents[0], members=False, show_root_heading=False)]
    return "\n\n".join([*blocks, "**Example**\n"])


def on_files(files, config):
    pages = {page: (ROOT / name).read_text() for name, page in ROOT_PAGES.items()}
    pages = {page: text.replace("](docs/", "](") for page, text in pages.items()}
    pages |= {f"tutorials/{path.stem}.md": tutorial(path) for path in ROOT.glob("tutorials/*.py")}
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("reference/"):
        markdown = re.sub(r"^## ([\w.]+)$", reference, markdown, flags=re.M)
    # These links lead out of docs/ in the repository.
    markdown = re.sub(r"\]\((?:\.\./)?((?:\.\./)?tutorials/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](tutorials)", "](tutorials/demo.md)")
    for name, target in ROOT_PAGES.items():
        markdown = re.sub(rf"\]\((?:\.\./)?((?:\.\./)?){name}", rf"](\1{target}", markdown)
    return markdown


def on_page_content(content, **_):
    """Browsers draw MathML themselves, with no script or web font."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    formula = r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, mathml, content, flags=re.S)
