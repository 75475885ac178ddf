"""A few costly steps on a likelihood of all the data, from the optimum of a subsample's."""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.optimize
from torch import Tensor

from mfgp_torch.fitting.likelihood import Likelihood
from mfgp_torch.fitting.parameters import Autograd


def maximise(log_likelihood: Callable[[], Tensor], subsample: Likelihood, evaluations: int) -> None:
    """Move the hyperparameters to the best point seen, with the subsample's posterior as prior."""
    if not subsample.free:
        return
    everything, step = Autograd(log_likelihood, subsample.free), subsample.gather("step")
    start = subsample.gather("value")
    seen: list[tuple[float, np.ndarray]] = []

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy checks its own limit only between line searches.
        if len(seen) == evaluations:
            raise StopIteration
        free = start + point * step
        theta = free.clip(subsample.lower, subsample.upper)
        value = subsample(theta)[0] - float(everything.forward())
        everything.backward(-1.0)
        seen.append((value, theta))
        return value, subsample.gather("grad") * step * (theta == free)

    # Without bounds, the first step has unit length instead of that of the gradient.
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(objective, 0 * start, jac=True, method="L-BFGS-B")
    subsample.assign(min(seen, key=lambda each: each[0])[1])
