# %% [markdown]
# # Large samples and a cheap blackbox
#
# Exact co-kriging needs an `n x n` factor, which stops at some thousands of rows. This shows two
# ways round that: summarise the cheap level at base points, or run it wherever a prediction is
# wanted. It needs the `plot` extra.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from mfgp_torch import BlackboxCoKriging, CoKriging, SparseCoKriging, plot, stack_levels
from mfgp_torch.metrics import coverage, rrms
from mfgp_torch.problems import forrester, rastrigin

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")

# %% [markdown]
# ## Base points set the accuracy
#
# The function has six inputs and many bumps. With 8,000 cheap values and 100 accurate ones, the
# error is that of the basis, so it falls with the number of base points. The intervals widen to
# match when there are few.

# %%
train_X, train_Y = rastrigin.training_data(num_low=8000, num_high=100)
X = rastrigin.design(1000, seed=1)
truth = rastrigin.high(X)

counts, errors = [400, 800, 1600], []
for count in counts:
    model = SparseCoKriging(train_X, train_Y, num_inducing=count).fit()
    mean, variance = model.predict(X)
    errors.append(rrms(mean, truth))
    print(f"{count} base points: RRMS {errors[-1]:.3f}, {coverage(mean, variance, truth):.0%} held")
plot.convergence({"Sparse": (counts, errors)}, xlabel="Base points", ylabel="RRMS", ax=left)

# %% [markdown]
# New rows are added exactly, without going over the 8,000 again.

# %%
new_X = torch.cat([X[:5], torch.ones(5, 1)], dim=-1)
updated = model.condition_on_observations(new_X, truth[:5, None])
print("Deviation before:", variance[:5].sqrt(), "\nand after:", updated.predict(X[:5])[1].sqrt())

# %% [markdown]
# ## A blackbox reaches beyond the data
#
# Here both levels were sampled only on the left of the domain. Plain co-kriging knows nothing of
# the right, and even its interval misses the rise there. Given the cheap function itself, only the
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
