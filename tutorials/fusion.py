# %% [markdown]
# # Fusing simulators that cannot be ranked
#
# After Chen, Jiang, Yang, Apley and Chen, "Nonhierarchical Multi-model Fusion Using Spatial Random
# Processes". One simulator is good on the left of the domain and the other on the right.

# %%
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import mfgp_torch as mf
from mfgp_torch.problems.fusion import EXAMPLES

example = EXAMPLES[3]
x = torch.linspace(0, 10, 201, dtype=torch.float64).unsqueeze(-1)
runs, sites = x[::25], x[10::36]
noise = example.noise_sd * torch.randn(sites.shape, generator=torch.Generator().manual_seed(0))
experiments = sites, example.truth(sites) + noise
simulations = [(runs, simulator(runs)) for simulator in example.simulators]
train_X, train_Y = mf.stack_levels([*simulations, experiments])

# %% [markdown]
# ## Choose a model without a test set
# Only experiments are held out. With six of them the table is a rough guide.

# %%
candidates = [
    mf.Kriging,
    partial(mf.WeightedSumFusion, trend="linear"),
    mf.IndependentDiscrepancyFusion,
    mf.CommonCorrelationFusion,
]
print(mf.compare_models(train_X, train_Y, candidates, folds=6))

# %% [markdown]
# ## See which simulator to trust where
# A simulator is good where its discrepancy is near zero.

# %%
model = mf.IndependentDiscrepancyFusion(train_X, train_Y).fit()
print("Correlation of each simulator with the truth:", model.source_correlation[-1, :-1])

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
mf.plot.band(x, *model.predict(x), example.truth(x), observations=experiments, ax=axes[0])
mf.plot.discrepancy(model, x, ax=axes[1])
new_x, new_y = example.validation(0)
mf.plot.u_pooling(*model.predict(new_x, observation_noise=True), new_y, ax=axes[2])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/fusion.png")
