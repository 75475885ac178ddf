"""The manual's tables and plots are those of the committed result files."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks.report import IMAGES, PAGES, generate
from benchmarks.report.tables import mean, table


def test_the_pages_match_the_result_files():
    drawn = set()
    for page in PAGES:
        text, images = generate(page)
        assert text == page.read_text(), "Run python -m benchmarks.report"
        for path, _, digest in images:
            with Image.open(path) as image:
                assert image.info["results"] == digest, "Run python -m benchmarks.report"
            drawn.add(path)
    assert drawn == set(IMAGES.glob("results_*.png"))


def test_the_interval_of_a_mean_is_that_of_normal_theory():
    values = np.random.default_rng(0).normal(size=400)
    middle, lower, upper = mean("x").estimate(pd.DataFrame({"x": values}))
    half = 1.96 * values.std() / 20
    assert [middle - lower, upper - middle] == pytest.approx([half, half], rel=0.1)


def test_a_few_rows_get_no_interval():
    rows = pd.DataFrame({"method": ["a", "a", "b"], "x": [1, 2, np.nan]})
    assert table(rows, "method", {"X": mean("x")}).splitlines()[2:] == ["| a | 1.5 |", "| b |  |"]
