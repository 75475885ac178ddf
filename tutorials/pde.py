# %% [markdown]
# # Solving nonlinear PDEs
#
# Burgers' equation steepens a sine wave into a shock. A Gaussian process can solve it, but only
# with length scales that suit the shock. Here they come from cheap simulations whose coefficients
# are uncertain. This needs the `plot` extra.

# %%
import math
from pathlib import Path

import torch

from mfgp_torch import ActiveLearner, Ensemble, pde, plot
from mfgp_torch.metrics import coverage, rmse
from mfgp_torch.problems import burgers

members = burgers.low_fidelity(burgers.sample_parameters(100))
ensemble = Ensemble.from_grid(burgers.axes(10, 20), members)
X_high = burgers.grid(10, 10)
y_high = burgers.reference(X_high)
prior = pde.learn_prior(ensemble, X_high, y_high)

# %% [markdown]
# The inputs are `(t, x)`, so `u.d(0)` is the time derivative. Values are known at `t = 0` and at
# both ends in `x`: three of the box's four faces. With a learned prior, the solver adds points
# and moves them towards the shock.


# %%
def equation(u, x):
    return u.d(0) + u.value * u.d(1) - 0.02 * u.d(1, 1)


def edge_values(x):
    return -torch.sin(math.pi * x[:, 1])


box = [[0.0, -1.0], [1.0, 1.0]]
inside = pde.Residual(equation, pde.sample_interior(box, 500))
edges = pde.Values(pde.sample_boundary(box, 201, faces=[(0, 0), (1, 0), (1, 1)]), edge_values)
solution = pde.solve([inside, edges, pde.Values(X_high, y_high)], prior)
print(f"converged: {solution.converged}, estimated error {solution.error_estimate:.1e}")
near = solution.collocation_points[0][:, 1].abs() < 0.1
print(f"{near.double().mean():.0%} of the points lie in the tenth of the domain at the shock")

grid = burgers.grid(40, 81)
truth = burgers.reference(grid)
mean, variance = solution.predict(grid)
print(f"RMS error {rmse(mean, truth):.1e}, 95% coverage {coverage(mean, variance, truth):.2f}")
Path("output").mkdir(exist_ok=True)
plot.field(grid, mean, variance, truth, labels=("t", "x")).savefig("output/pde.png")

# %% [markdown]
# Derivatives come with error bars too. This is the slope of the shock at `t = 0.5`, where they are
# at their least reliable.

# %%
slope, slope_variance = solution.predict_derivative([[0.5, 0.0]], 1)
print(f"u_x = {slope.item():.2f} +- {2 * slope_variance.sqrt().item():.2f}")
print(f"exact: {burgers.reference([[0.5, 1e-6]]).item() / 1e-6:.2f}")

# %% [markdown]
# ## Placing sensors
#
# Now the temperature of a plate obeys a nonlinear equation, one side is insulated, two are held at
# known values, and nothing is known about the fourth. With no simulations, the solver chooses its
# own prior. The solution is a BoTorch model, so `ActiveLearner` can choose where to measure.
# Each measurement solves the equation again.


# %%
def temperature(x):
    return 1 + torch.cos(2 * x[:, 0]) * torch.sin(4 * x[:, 1])


def heat_balance(u, x):
    source = 20 * (temperature(x) - 1) + temperature(x) ** 4
    return u.d(0, 0) + u.d(1, 1) - u.value**4 + source


square = [[0.0, 0.0], [1.0, 1.0]]
conditions = [
    pde.Residual(heat_balance, pde.sample_interior(square, 150)),
    pde.Residual(lambda u, x: u.d(0), pde.sample_boundary(square, 15, faces=[(0, 0)])),
    pde.Values(pde.sample_boundary(square, 30, faces=[(1, 0), (1, 1)]), temperature),
]
plate = pde.solve(conditions)
learner = ActiveLearner(plate, bounds=square)
learner.run(temperature, steps=4)

grid = torch.cartesian_prod(*[torch.linspace(0, 1, 30, dtype=torch.float64)] * 2)
for name, model in [("no sensors", plate), ("4 sensors", learner.model)]:
    print(f"{name}: RMS error {rmse(model.predict(grid)[0], temperature(grid)):.1e}")
sensors = learner.model.train_inputs[0][-4:]
plot.field(grid, *plate.predict(grid), sensors=sensors).savefig("output/pde_sensors.png")
