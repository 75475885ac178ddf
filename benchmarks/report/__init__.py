"""The manual's tables and plots, generated from the files in benchmarks/results.

    python -m benchmarks.report

A page marks a place with `<!-- NAME -->` and `<!-- end -->`, and this package's function `NAME`
fills it. Its arguments name the result files that it reads.
"""

import hashlib
import re
import textwrap
from inspect import signature
from pathlib import Path

import pandas as pd

from benchmarks.common import RESULTS
from benchmarks.report import features, papers, peers
from benchmarks.report.plots import Plot
from benchmarks.report.tables import UNMEASURED

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "docs/benchmarks.md", ROOT / "docs/reproductions.md"]
IMAGES = ROOT / "docs/images"
SECTIONS = vars(peers) | vars(features) | vars(papers)


def generate(page):
    """Return the page's text, and each image's path, plot and digest of the files behind it."""
    images = []

    def fill(match):
        name, section, texts = match[1], SECTIONS[match[1]], []
        files = [RESULTS / f"{stem}.csv" for stem in signature(section).parameters]
        if not all(file.exists() for file in files):
            return f"<!-- {name} -->\n\n{UNMEASURED}\n\n<!-- end -->"
        digest = hashlib.sha256("".join(file.read_text() for file in files).encode()).hexdigest()
        for part in section(*map(pd.read_csv, files)):
            if isinstance(part, Plot):
                images.append((IMAGES / f"results_{name}.png", part, digest))
                part = f"![{part.caption}](images/results_{name}.png)"
            elif not part.startswith("|"):
                part = textwrap.fill(part, 120, break_on_hyphens=False)
            texts.append(part)
        return "\n\n".join([f"<!-- {name} -->", *texts, "<!-- end -->"])

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", fill, page.read_text(), flags=re.S), images
