"""Run pages or tutorials, and keep what they draw and print.

    python docs/tools/figures.py [PATH ...]

Each figure goes to docs/images, reduced to a small file. On a page, a `text` block that directly
follows a `python` block is replaced by what that block prints.
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parents[1]
WIDEST = 1300


def run_page(page):
    names = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], names)
        return match[1] + (f"\n```text\n{printed.getvalue()}```\n" if match[3] else "")

    blocks = r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?"
    page.write_text(re.sub(blocks, run, page.read_text(), flags=re.S | re.M))


def refresh(path):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(path) if path.suffix == ".md" else runpy.run_path(str(path), run_name="__main__")
        for figure in Path().rglob("*.png"):
            image = Image.open(figure).convert("RGB")
            image.thumbnail((WIDEST, WIDEST))
            image = image.quantize(
                255, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE
            )
            image.save(DOCS / "images" / figure.name, optimize=True)
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    pages = [page for page in DOCS.glob("**/*.md") if "savefig" in page.read_text()]
    pages.append(DOCS / "answers.md")
    for path in map(Path, sys.argv[1:] or [*pages, *DOCS.parent.glob("tutorials/*.py")]):
        print(path)
        refresh(path.resolve())
