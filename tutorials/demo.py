# %% [markdown]
# # A climate field from twenty sensors
#
# The Met Office's HadCM3 model gives the mean air temperature over North America for each year
# from 1860 to 2099, in the A1B scenario (from the `iris-sample-data` package, Open Government
# Licence). We take the years up to 2019 as the ensemble, and reconstruct 2099, which is far warmer
# than any of them, from a few sensors that each model places for itself.

# %%
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import torch
import xarray as xr

from mfgp_torch import ActiveLearner, CoPhIK, Ensemble, Kriging, plot
from mfgp_torch.metrics import coverage, rmse

years = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc")).air_temperature
past, future = years.sel(time=slice(None, "2019")), years.isel(time=-1)
ensemble = Ensemble.from_xarray(past, member_dim="time")


def measure(X):
    """Read the held-out year at (latitude, longitude) points."""
    latitude, longitude = (xr.DataArray(column) for column in X.T.numpy())
    return future.sel(latitude=latitude, longitude=longitude, method="nearest").values


points = ensemble.points
truth, usual = torch.tensor(measure(points)), ensemble.mean_at(points)

# %% [markdown]
# Every model starts from the same four sensors, and adds one at a time where it is least sure.
# Plain kriging knows nothing of the past. A stronger baseline kriges the departure from the
# ensemble's mean. CoPhIK also uses how the years vary together.

# %%
start = torch.tensor([[25.0, 247.5], [25.0, 292.5], [50.0, 247.5], [50.0, 292.5]]).double()
counts = range(len(start), 21)


def departure(X):
    return torch.tensor(measure(X)) - ensemble.mean_at(X)


def learn(model, measure, offset=0):
    """Return the last model, and the error over the whole map at each number of sensors."""
    learner, errors = ActiveLearner(model.fit(), choices=points), []
    for count in counts:
        if count > len(start):
            X = learner.ask()
            learner.tell(X, measure(X))
        errors.append(rmse(offset + learner.model.predict(points)[0], truth))
    return learner.model, errors


errors = {"Ensemble mean": [rmse(usual, truth)] * len(counts)}
_, errors["Kriging"] = learn(Kriging(start, measure(start)), measure)
_, errors["Ensemble mean + kriging"] = learn(Kriging(start, departure(start)), departure, usual)
model, errors["CoPhIK"] = learn(CoPhIK(start, measure(start), ensemble), measure)
mean, variance = model.predict(points)

print(f"RMS error over {len(points):,} cells, from {counts[-1]} sensors:")
for name, curve in errors.items():
    print(f"  {name:<24}{curve[-1]:5.2f} K")
print(f"CoPhIK's 95% intervals hold {coverage(mean, variance, truth):.0%} of the cells.")

# %%
figure, axes = plt.subplots(
    1, 3, figsize=(13.5, 3.7), width_ratios=(1, 1, 0.95), layout="constrained"
)
longitude, latitude = 360 - future.longitude, future.latitude
levels = np.arange(1, 10.1, 0.5)
maps = {"Truth: 2099, held out": truth, f"CoPhIK from {counts[-1]} sensors": mean}
for ax, (title, field) in zip(axes, maps.items(), strict=False):
    warming = (field - usual).reshape(future.shape)
    colours = ax.contourf(longitude, latitude, warming, levels, cmap="YlOrRd", extend="both")
    ax.set(title=title, xlabel="Longitude, °W")
    ax.invert_xaxis()
axes[0].set(ylabel="Latitude, °N")
axes[1].set(yticklabels=[])
sensors = model.train_inputs[0]
axes[1].scatter(
    360 - sensors[:, 1], sensors[:, 0], c="white", edgecolors="black", clip_on=False, zorder=3
)
figure.colorbar(
    colours, ax=axes[:2], label="Warming over the 1860-2019 mean, K", ticks=levels[::2], pad=0.02
)

curves = {name: (counts, curve) for name, curve in errors.items()}
plot.convergence(curves, xlabel="Number of sensors", ylabel="RMS error, K", ax=axes[2])
axes[2].set_yticks([0.5, 1, 2, 5], ["0.5", "1", "2", "5"])
axes[2].set(title="Error over the whole map", ylim=(0.3, 7))
axes[2].tick_params(which="minor", labelleft=False)
axes[2].legend(loc="lower center", ncols=2, fontsize=8, columnspacing=1, frameon=False)
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=110)
print("Saved output/demo.png")
