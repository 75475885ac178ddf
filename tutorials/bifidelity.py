# %% [markdown]
# # A large ensemble from a few costly runs
#
# The ensemble is the costly part of physics-informed kriging. A cheap model, run on every sample,
# shows which few samples to run accurately and how to combine those into all the others. This needs
# the `problems` and `plot` extras.

# %%
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

from mfgp_torch import CoPhIK, Ensemble, lifting_error, plot, select_members, simulate_bifidelity
from mfgp_torch.metrics import relative_error
from mfgp_torch.problems import heat, kuramoto

points, cells = heat.mesh()
workflow = partial(
    simulate_bifidelity,
    cheap=partial(heat.solve, spacing=heat.COARSE),
    costly=heat.solve,
    samples=heat.samples(200),
    build=partial(Ensemble.from_mesh, points, cells),
)

# %% [markdown]
# The cheap mesh has 88 nodes and the costly one 1,360. Two spare runs measure the error of the
# lifting. The cache keeps every run, so each larger `count` costs only the new ones. To run in
# parallel, add `executor=`: a process pool, or a Dask client.

# %%
counts = range(3, 11)
with TemporaryDirectory() as cache:
    results = [workflow(count=count, spare=2, cache=cache) for count in counts]
errors = {"Heat": (counts, [result.error.relative for result in results])}
print(results[-1].error)

# %% [markdown]
# The result has 200 members and rank 10. CoPhIK on it is the paper's CoBiPhIK.

# %%
X = heat.sensors()
mean, _ = CoPhIK(X, heat.truth(X), results[-1].ensemble).fit().predict(points)
print(f"CoBiPhIK from six thermometers: error {relative_error(mean, heat.truth(points)):.1%}")

# %% [markdown]
# ## When lifting fails
#
# The Kuramoto-Sivashinsky equation amplifies rounding error, so a run with 32 modes says little
# about the run with 64. More costly runs don't help, and the spare runs show it. Here are the steps
# of the workflow one by one.

# %%
alphas, grid = kuramoto.samples(100), kuramoto.grid(64)
low = Ensemble(kuramoto.grid(32), kuramoto.solve(alphas, modes=32))
order = select_members(low, count=20)
runs = kuramoto.solve(alphas[order], modes=64)
spare, relative = Ensemble(grid, runs[10:]), []
for count in counts:
    lifted = Ensemble.bifidelity(low, Ensemble(grid, runs[:count]), order[:count])
    relative.append(lifting_error(lifted, spare, order[10:]).relative)
errors["Kuramoto-Sivashinsky"] = counts, relative
print(f"Kuramoto-Sivashinsky: the error is {relative[-1]:.0%} of the spread")

# %%
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
plot.convergence(errors, xlabel="Costly runs", ylabel="Error on spare runs / spread", ax=ax)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/bifidelity.png")
