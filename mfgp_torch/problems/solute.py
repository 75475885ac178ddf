"""A solute plume in a random aquifer: Darcy flow and advection-dispersion by finite volumes.

From Yang, Barajas-Solano, Tartakovsky and Tartakovsky, "Physics-Informed CoKriging", section 3.3.
The paper gives no boundary heads. Here they differ by 25, which keeps the plume in the domain.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from mfgp_torch.ensemble import Ensemble, simulate
from mfgp_torch.errors import InputError

_SHAPE = (256, 128)
_HEAD_DROP, _POROSITY, _DISPERSIVITY = 25.0, 0.317, (5.0, 0.5)
_DIFFUSION = 2.5e-5 / _POROSITY ** (1 / 3)
_SOURCE, _DURATION, _STEPS = (50.0, 64.0), 192.0, 48

Faces = tuple[np.ndarray, np.ndarray]
"""Values on the `(n1 + 1) x n2` faces across x, and on the `n1 x (n2 + 1)` faces across y."""


def axes(cell: int = 1) -> list[Tensor]:
    """Return the centres of `cell x cell` cells along x and y."""
    return [torch.arange(cell / 2, size, cell, dtype=torch.float64) for size in _SHAPE]


def sensors(seed: int = 0) -> Tensor:
    """Return 15 cell centres: six near the boundary, and nine drawn at random inside."""
    edge = [(x, y) for x in (10, 128, 245) for y in (10, 117)]
    inside = np.random.default_rng(seed).integers((20, 20), (236, 108), size=(9, 2))
    return torch.tensor(np.concatenate([edge, inside]) + 0.5)


def log_conductivity(seed: int | Tensor) -> Tensor:
    """Draw a `256 x 128` Gaussian field with covariance `2 exp(-r / 5)`, by circulant embedding."""
    lags = [np.minimum(np.arange(2 * size), 2 * size - np.arange(2 * size)) for size in _SHAPE]
    covariance = 2 * np.exp(-np.hypot(lags[0][:, None], lags[1]) / 5)
    noise = np.random.default_rng(int(seed)).standard_normal(covariance.shape)
    field = np.fft.irfft2(np.sqrt(np.fft.rfft2(covariance).real) * np.fft.rfft2(noise))
    return torch.tensor(field[: _SHAPE[0], : _SHAPE[1]])


def solve(seed: int | Tensor, cell: int = 1) -> Tensor:
    """Return the final concentration on `axes(cell)`, in the aquifer drawn from `seed`."""
    return transport(log_conductivity(seed), cell)


def transport(log_k: Tensor, cell: int = 1) -> Tensor:
    """Return the final concentration on `axes(cell)` for a `256 x 128` log conductivity."""
    if cell not in (1, 2, 4, 8, 16):
        raise InputError(f"cell is {cell}; pass 1, 2, 4, 8 or 16.")
    blocks = log_k.numpy().reshape(_SHAPE[0] // cell, cell, -1, cell)
    velocity = _darcy(np.exp(blocks.mean((1, 3))), cell)
    outflow = _advection_dispersion(velocity, cell)
    shares = [
        (1 - np.abs(axis.numpy() - x) / cell).clip(min=0)
        for axis, x in zip(axes(cell), _SOURCE, strict=True)
    ]
    concentration = np.outer(*shares).ravel() / cell**2

    # Crank-Nicolson, after implicit half steps that damp the spike; both use one factorisation.
    identity = scipy.sparse.identity(len(concentration))
    half_step = _factorise(identity + _DURATION / _STEPS / 2 * outflow).solve
    for _ in range(4):
        concentration = half_step(concentration)
    for _ in range(_STEPS - 2):
        concentration = 2 * half_step(concentration) - concentration
    return torch.from_numpy(concentration.reshape(len(shares[0]), -1))


def ensemble(
    fine: int = 10, coarse: int = 150, seed: int = 0, cache: Path | None = None, **options: Any
) -> Ensemble:
    """Return the multilevel ensemble of 1 x 1 and 4 x 4 cells; `options` go to `simulate`.

    Its aquifers are drawn from seeds of a million and up, so smaller ones give unseen plumes.
    """
    seeds = 1_000_000 * (seed + 1) + np.arange(coarse + fine)

    def level(cell: int, rows: range) -> Ensemble:
        folder = None if cache is None else Path(cache, f"cell-{cell}")
        runs = simulate(partial(solve, cell=cell), seeds, cache=folder, rows=rows, **options)
        return Ensemble.from_grid(axes(cell), runs)

    paired = range(coarse, coarse + fine)
    return Ensemble.multilevel(level(4, range(coarse)), [(level(1, paired), level(4, paired))])


def _darcy(conductivity: np.ndarray, cell: int) -> Faces:
    """Return the pore velocity across each face."""
    # Outside the ends a zero resistance puts the given head on the face; the sides are sealed.
    along = 2 / _pair_sums(np.pad(1 / conductivity, ((1, 1), (0, 0))), 0)
    across = 2 / _pair_sums(np.pad(1 / conductivity, ((0, 0), (1, 1)), constant_values=np.inf), 1)
    inflow = np.zeros_like(conductivity)
    inflow[0] = along[0] * _HEAD_DROP
    head = _factorise(_net_outflow((along, across), (along, across))).solve(inflow.ravel())
    head = np.pad(head.reshape(inflow.shape), 1, constant_values=((_HEAD_DROP, 0), (0, 0)))
    scale = -1 / (cell * _POROSITY)
    return scale * along * np.diff(head[:, 1:-1], axis=0), scale * across * np.diff(head[1:-1])


def _advection_dispersion(velocity: Faces, cell: int) -> scipy.sparse.sparray:
    """Return `A` of `dC/dt = -A C`: central differences, made upwind where they would wiggle."""
    speed = np.hypot(_pair_sums(velocity[0], 0), _pair_sums(velocity[1], 1)) / 2
    forward, backward = [], []
    for axis, (flow, dispersivity) in enumerate(zip(velocity, _DISPERSIVITY, strict=True)):
        padded = np.pad(speed, ((1 - axis, 1 - axis), (axis, axis)), mode="edge")
        mixing = (_DIFFUSION + dispersivity * _pair_sums(padded, axis) / 2) / cell
        mixing = np.maximum(mixing, np.abs(flow) / 2)
        forward.append(mixing + flow / 2)
        backward.append(mixing - flow / 2)
    backward[0][0] += forward[0][0]  # C = 0 at the inlet, half a cell away
    forward[0][-1] = velocity[0][-1]  # no gradient at the outlet
    backward[1][:, 0] = forward[1][:, -1] = 0  # sealed sides
    return _net_outflow((forward[0], forward[1]), (backward[0], backward[1])) / cell


def _net_outflow(forward: Faces, backward: Faces) -> scipy.sparse.sparray:
    """Return the five-point matrix for a face flux `forward * before - backward * after`."""
    width = forward[0].shape[1]
    diagonal = forward[0][1:] + backward[0][:-1] + forward[1][:, 1:] + backward[1][:, :-1]
    bands = {0: diagonal.ravel()}
    for sign, (along, across) in ((-1, forward), (1, backward)):
        bands[sign * width] = -along[1:-1].ravel()
        bands[sign] = -np.pad(across[:, 1:-1], ((0, 0), (0, 1))).ravel()[:-1]
    return scipy.sparse.diags_array(list(bands.values()), offsets=list(bands))


def _pair_sums(values: np.ndarray, axis: int) -> np.ndarray:
    return values[1:] + values[:-1] if axis == 0 else values[:, 1:] + values[:, :-1]


def _factorise(matrix: scipy.sparse.sparray) -> SuperLU:
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A")
