# %% [markdown]
# # A GPyTorch training script, on a GPU if there is one
#
# `fit()` is quicker. Write your own loop when you need a loss, a schedule or a module of your own.

# %%
from pathlib import Path

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfgp_torch as mf
from mfgp_torch.problems import forrester

device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
generator = torch.Generator().manual_seed(0)
x_low = torch.rand(200, 1, generator=generator, dtype=torch.float64)
y_low = forrester.low(x_low) + 0.5 * torch.randn(200, generator=generator)
x_high = torch.linspace(0, 1, 7, dtype=torch.float64).unsqueeze(-1)
train_X, train_Y = mf.stack_levels([(x_low, y_low), (x_high, forrester.high(x_high))])

# %% [markdown]
# The model lives on its data's device. Here the cheap level's noise is learned and the accurate
# level is exact.

# %%
model = mf.CoKriging(train_X.to(device), train_Y.to(device), noise=[None, 0.0])
mll = ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.1)

model.train()
for step in range(301):
    optimiser.zero_grad()
    loss = -mll(model(*model.train_inputs), model.train_targets)
    loss.backward()
    optimiser.step()
    if step % 100 == 0:
        print(f"step {step:3}: loss {loss.item():.3f}")
model.eval()

# %% [markdown]
# This loop is plain maximum likelihood, with one set of hyperparameters, where `fit()` averages.

# %%
x = torch.linspace(0, 1, 200, dtype=torch.float64).unsqueeze(-1)
mean, variance = model.predict(x)
print(f"rho {model.rho.item():.2f}, low noise sd {model.likelihood.noise[0].sqrt().item():.2f}")
print(f"RRMS error on {device}: {mf.metrics.rrms(mean, forrester.high(x)):.3f}")

Path("output").mkdir(exist_ok=True)
ax = mf.plot.band(
    x, mean, variance, forrester.high(x), observations=(x_high, forrester.high(x_high))
)
ax.figure.savefig("output/training_script.png")
mf.save(model, "output/training_script.pt")
