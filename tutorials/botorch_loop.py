# %% [markdown]
# # A multi-fidelity optimisation loop in BoTorch
#
# `CoKriging` is a BoTorch model, so BoTorch's acquisition functions and optimizers take it as it
# is. Here max-value entropy search, divided by cost, picks both the point and the level.
#
# BoTorch maximises, so we negate Forrester's function. Its cheap level peaks in the wrong place.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import (
    InverseCostWeightedUtility,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf_discrete

from mfgp_torch import ActiveLearner, CoKriging, plot, stack_levels
from mfgp_torch.problems import forrester

torch.manual_seed(0)
costs = torch.tensor([0.1, 1.0], dtype=torch.float64)
grid = torch.linspace(0, 1, 201, dtype=torch.float64).unsqueeze(-1)


def measure(X):
    """Rows are (x, level)."""
    return -torch.where(X[:, 1] == 1, forrester.high(X[:, 0]), forrester.low(X[:, 0]))


x_low, x_high = grid[::40], grid[[0, 80, 120, 200]]
data = stack_levels([(x_low, -forrester.low(x_low)), (x_high, -forrester.high(x_high))])
first = CoKriging(*data).fit()

# %% [markdown]
# The level is the last input column. `project` moves a point to the top level, whose maximum we
# want. With one input we can score a grid at both levels. With more, use `optimize_acqf_mixed` and
# `fixed_features_list=[{d: 0.0}, {d: 1.0}]`, which keeps column `d` at whole numbers.


# %%
def to_top(X):
    return torch.cat([X[..., :1], torch.ones_like(X[..., :1])], -1)


def entropy_search(model):
    cost = GenericDeterministicModel(lambda X: costs[X[..., -1:].long()])
    return qMultiFidelityLowerBoundMaxValueEntropy(
        model, to_top(grid), cost_aware_utility=InverseCostWeightedUtility(cost), project=to_top
    )


choices = torch.cartesian_prod(grid[:, 0], grid.new_tensor([0, 1]))
model, spent = first, 0.0
for _ in range(6):
    X, _ = optimize_acqf_discrete(
        entropy_search(model), q=1, choices=choices, X_avoid=model.train_inputs[0]
    )
    model = model.with_data(X, measure(X))
    spent += float(costs[int(X[0, 1])])
    print(f"x = {X[0, 0]:.3f} at level {X[0, 1]:.0f}; spent {spent:.1f}")

print(f"Best x: {float(grid[model.predict(grid)[0].argmax()]):.3f} (the truth is 0.757)")

# %% [markdown]
# `ActiveLearner` runs the same kind of loop with a cost-aware rule of its own, and adds budgets,
# batches, constraints and checkpoints.

# %%
learner = ActiveLearner(first, bounds=forrester.BOUNDS, costs=costs, direction="maximize")
learner.run(measure, budget=3.5)
best = learner.recommend()
print(f"Best value: {float(best.mean):.3f} at {float(best.X):.3f} (the truth is 6.021)")

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), sharey=True, layout="constrained")
stages = {"Start": first, "Entropy search": model, "ActiveLearner": learner.model}
for ax, (title, each) in zip(axes, stages.items(), strict=True):
    X, y = each.train_inputs[0], each.train_targets
    top = X[:, 1] == 1
    ax.plot(X[~top, 0], y[~top], "x", color="grey", label="Cheap runs")
    plot.band(
        grid, *each.predict(grid), -forrester.high(grid), observations=(X[top, 0], y[top]), ax=ax
    )
    ax.set(title=title, xlabel="x")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/botorch_loop.png", dpi=120)
