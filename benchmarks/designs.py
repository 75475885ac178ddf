"""Default CoKriging where the accurate points do not fill the domain.

    python -m benchmarks.designs

The functions are those of `compare` with two to eight inputs, at their two highest levels, exact,
with ten seeds each. The cheap level has 20 more points than there, at random. The accurate one has
three per input, and at least 12, laid out as:

- scattered: at random;
- one line, two sweeps: with one input held at one value, or at two;
- one at a time: each input varied alone about the centre;
- factorial: at distinct corners of the box, of which two inputs have only four;
- half range: scattered, but both levels have one input in the lower half of its range, and the test
  points have it in the upper half.
"""

import warnings

import numpy as np

from benchmarks import suite
from benchmarks.common import save_results
from mfgp_torch import CoKriging, ModelWarning, metrics, stack_levels


def layouts(rng, dim, cheap):
    """For each design, the cheap, the accurate and the test points."""
    count, held = max(12, 3 * dim), np.arange(dim) == rng.integers(dim)
    low, top, test = (rng.random((size, dim)) for size in (cheap, count, 300))
    rows, corners = np.arange(count)[:, None], np.unique(rng.random((3 * count, dim)) > 0.5, axis=0)
    yield "scattered", low, top, test
    yield "one line", low, np.where(held, rng.uniform(0.3, 0.7), top), test
    yield "two sweeps", low, np.where(held, 0.15 + 0.7 * (rows % 2), top), test
    yield "one at a time", low, np.where(rows % dim == np.arange(dim), top, 0.5), test
    yield "factorial", low, 0.05 + 0.9 * rng.permutation(corners)[:count], test
    yield "half range", low / (1 + held), top / (1 + held), (test + held) / (1 + held)


def rows(seeds=10):
    for name, case in suite.FUNCTIONS.items():
        function, dim, sizes = case.args
        for seed in range(seeds * (2 <= dim <= 8)):
            for design, low, top, test in layouts(np.random.default_rng(seed), dim, sizes[0] + 20):
                data = stack_levels([(low, function(low)[-2]), (top, function(top)[-1])])
                with warnings.catch_warnings(action="ignore", category=ModelWarning):
                    model, truth = CoKriging(*data).fit(), function(test)[-1]
                mean, variance = model.predict(test)
                yield {"design": design, "problem": name, "seed": seed} | {
                    "error": metrics.rrms(mean, truth),
                    "coverage": metrics.coverage(mean, variance, truth),
                    "warned": int(bool(model.fit_result.warnings)),
                }


if __name__ == "__main__":
    save_results("designs", list(rows()))
