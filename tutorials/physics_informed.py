# %% [markdown]
# # Physics-informed kriging on a plate with holes
#
# We know the equation for the temperature of a plate, and its boundary values, but our model of the
# conductivity is wrong. Six thermometers and an ensemble of wrong simulations still give a good
# map, and active learning improves it. This needs the `problems` and `plot` extras.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from mfgp_torch import ActiveLearner, CoPhIK, Ensemble, Kriging, PhIK, plot, simulate
from mfgp_torch.constraints import check_constraint
from mfgp_torch.metrics import coverage, relative_error
from mfgp_torch.problems import heat

points, cells = heat.mesh()
members = simulate(heat.solve, heat.samples(40))
ensemble = Ensemble.from_mesh(points, cells, members)
truth = heat.truth(points)
print(f"Ensemble mean: error {relative_error(ensemble.mean_at(points), truth):.1%}")

# %% [markdown]
# Kriging ignores the simulations. PhIK trusts them entirely, so its intervals are too narrow when
# they are wrong. CoPhIK learns a discrepancy; with `keep_certain`, that fades where all members
# agree, which here is on the top and bottom edges.

# %%
X = heat.sensors()
y = heat.truth(X)
models = {
    "Kriging": Kriging(X, y).fit(),
    "PhIK": PhIK(X, y, ensemble).fit(),
    "CoPhIK": CoPhIK(X, y, ensemble).fit(),
    "CoPhIK, keep_certain": CoPhIK(X, y, ensemble, keep_certain=True).fit(),
}
for name, model in models.items():
    mean, variance = model.predict(points)
    error, covered = relative_error(mean, truth), coverage(mean, variance, truth)
    print(f"{name:<22}error {error:5.1%}, 95% intervals hold {covered:.0%}")

# %% [markdown]
# A Dirichlet condition is the identity operator on the boundary nodes.

# %%
edge, given = heat.dirichlet()
for name in ("PhIK", "CoPhIK", "CoPhIK, keep_certain"):
    check = check_constraint(models[name], torch.eye(len(edge)), given, points=edge)
    print(f"{name:<22}violation {check.violation:.1e}, bound {check.bound:.1e}")

# %% [markdown]
# Add sixteen thermometers, each at the node where the model is least sure.

# %%
learner = ActiveLearner(models["CoPhIK, keep_certain"], choices=points)
learner.run(heat.truth, steps=16)
mean, variance = learner.model.predict(points)
print(f"With 22 thermometers: error {relative_error(mean, truth):.1%}")

figure, axes = plt.subplots(2, 2, figsize=(11, 4.4), layout="constrained")
sensors = learner.model.train_inputs[0]
plot.field(points, mean, variance, truth, sensors=sensors, cells=cells, axes=axes.ravel())
for ax in axes.ravel():
    ax.set_aspect("equal")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/physics_informed.png")
