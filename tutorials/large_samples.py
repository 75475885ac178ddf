# %% [markdown]
# # Large samples and a cheap blackbox
#
# Exact co-kriging needs an `n x n` factor, which stops at some thousands of rows. This shows two
# ways round that: approximate the cheap level, or run it wherever a prediction is wanted.
# It needs the `plot` extra.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from mfgp_torch import BlackboxCoKriging, CoKriging, SparseCoKriging, plot, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import forrester

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")

# %% [markdown]
# ## More cheap rows, less error
#
# The field has fine ridges. A fixed number of base points cannot follow them, however many rows
# there are. Left to itself, the model finds that nearest neighbours do better.


# %%
def field(x):
    return torch.sin(60 * x[:, 0] * x[:, 1]).abs()


torch.manual_seed(0)
X, accurate = torch.rand(1000, 2, dtype=torch.float64), torch.rand(30, 2, dtype=torch.float64)
truth, counts, curves = 2 * field(X) + X[:, 0], [5000, 40_000], {}
for name, options in {"300 base points": {"num_inducing": 300}, "Default": {}}.items():
    curves[name] = counts, []
    for count in counts:
        cheap = torch.rand(count, 2, dtype=torch.float64)
        levels = [(cheap, field(cheap)), (accurate, 2 * field(accurate) + accurate[:, 0])]
        model = SparseCoKriging(*stack_levels(levels), fit_size=300, **options).fit()
        mean, variance = model.predict(X)
        curves[name][1].append(error := rrms(mean, truth))
        held = coverage(mean, variance, truth)
        print(f"{count:,} rows, {model.solver}: RRMS {error:.3f}, {held:.0%} held")
plot.convergence(curves, xlabel="Cheap rows", ylabel="RRMS", ax=left)
left.set_xticks(counts)

# %% [markdown]
# New rows are added exactly, without going over the 40,000 again.

# %%
new_X = torch.cat([X[:5], torch.ones(5, 1)], dim=-1)
updated = model.condition_on_observations(new_X, truth[:5, None])
print("Deviation before:", variance[:5].sqrt(), "\nand after:", updated.predict(X[:5])[1].sqrt())

# %% [markdown]
# ## A blackbox reaches beyond the data
#
# Here both levels were sampled only on the left of the domain. Plain co-kriging knows nothing of
# the right. Given the cheap function itself, only the
# smooth discrepancy has to be extrapolated.

# %%
cheap, accurate = torch.linspace(0, 0.6, 13), torch.linspace(0, 0.6, 5)
data = stack_levels([(cheap, forrester.low(cheap)), (accurate, forrester.high(accurate))])
x = torch.linspace(0, 1, 200)
models = {
    "CoKriging": CoKriging(*data, noise=0),
    "BlackboxCoKriging": BlackboxCoKriging(*data, noise=0, low_fidelity=forrester.low),
}
for ax, (name, model) in zip((middle, right), models.items(), strict=True):
    mean, variance = model.fit().predict(x)
    observations = accurate, forrester.high(accurate)
    plot.band(x, mean, variance, forrester.high(x), observations=observations, ax=ax)
    ax.set(title=f"{name}: RRMS {rrms(mean, forrester.high(x)):.2g}", xlabel="x")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/large_samples.png")
