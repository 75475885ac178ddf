from math import pi

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from mfgp_torch import InputError
from mfgp_torch.problems import disk

STEPPED = [[60, 130, 160, 185, 40, 8]]


def uniform(bore):
    return [[bore, 130, 160, 185, disk.RIM_THICKNESS, disk.RIM_THICKNESS]]


def closed_form(bore):
    """The rotating annulus plus Lame's solution for the pull on its rim."""
    a, b, nu = bore, disk.RIM_END, disk.POISSON
    r = np.linspace(a, b, 2001)
    spin, pull = (3 + nu) / 8 * disk.LOAD, disk.BLADE_PULL * b**2 / (b**2 - a**2)
    radial = spin * (a**2 + b**2 - (a * b / r) ** 2 - r**2) + pull * (1 - a**2 / r**2)
    hoop = spin * (a**2 + b**2 + (a * b / r) ** 2 - (1 + 3 * nu) / (3 + nu) * r**2)
    hoop += pull * (1 + a**2 / r**2)
    return np.array([(r * (hoop - nu * radial)).max() / disk.YOUNG, hoop[0]])


@pytest.mark.parametrize("bore", [10, 60, 110])
def test_the_ode_and_the_mass_match_a_uniform_disk(bore):
    assert disk.low(uniform(bore))[0].numpy() == pytest.approx(closed_form(bore), rel=1e-4)
    volume = pi * (disk.RIM_END**2 - bore**2) * disk.RIM_THICKNESS
    assert float(disk.mass(uniform(bore))) == pytest.approx(disk.DENSITY * volume)


@pytest.mark.parametrize("bore", [10, 60, 110])
def test_finite_elements_match_a_thin_uniform_disk(bore, monkeypatch):
    pytest.importorskip("skfem")
    monkeypatch.setattr(disk, "RIM_THICKNESS", 2.0)  # plane stress holds only for a thin disk
    assert disk.high(uniform(bore))[0].numpy() == pytest.approx(closed_form(bore), rel=4e-3)


def test_the_ode_converges_at_fourth_order():
    coarse, fine, exact = (disk.low(STEPPED, steps)[0, 0] for steps in (16, 32, 256))
    assert 12 < (coarse - exact) / (fine - exact) < 20


def test_the_solvers_agree_on_a_thin_stepped_disk_and_part_on_a_thick_one(monkeypatch):
    pytest.importorskip("skfem")
    thick = [[10, 140, 150, 200, 50, 4]]
    assert disk.high(thick)[0, 1] > 1.5 * disk.low(thick)[0, 1]
    monkeypatch.setattr(disk, "RIM_THICKNESS", 0.32)
    thin = [[60, 130, 160, 185, 0.4, 0.08]]
    torch.testing.assert_close(disk.high(thin, 48), disk.low(thin, 48), rtol=2e-3, atol=0)


def test_each_limit_rules_out_designs_that_the_other_allows():
    X = qmc.scale(qmc.Sobol(6, seed=0).random(1024), *disk.BOUNDS)
    stiff, strong = (disk.low(X) <= torch.tensor(disk.LIMITS)).T
    assert (stiff & ~strong).any() and (strong & ~stiff).any() and (stiff & strong).any()


def test_radii_out_of_order_are_refused():
    with pytest.raises(InputError, match="row 1"):
        disk.low([*STEPPED, [140, 130, 160, 185, 40, 8]])
