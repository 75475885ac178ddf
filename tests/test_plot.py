from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log

import mfgp_torch as mf
from mfgp_torch import InputError, metrics, plot

plt = pytest.importorskip("matplotlib.pyplot")

AXES = np.linspace(0, 1, 5), np.array([3.0, 2.5, 1.0, 0.0])
GRID = np.stack(np.meshgrid(*AXES, indexing="ij"), -1).reshape(-1, 2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels(figure):
    return {ax.get_title(): ax.collections for ax in figure.axes if ax.get_title()}


def test_a_grid_shows_each_quantity_in_its_cell():
    mean = GRID @ [1, 10]
    drawn = panels(plot.field(AXES, mean.reshape(5, 4), 4 + 0 * mean, mean - 1, sensors=GRID[:3]))
    np.testing.assert_allclose(drawn["Mean"][0].get_array(), AXES[0] + 10 * AXES[1][::-1, None])
    np.testing.assert_allclose(drawn["Standard deviation"][0].get_array(), 2)
    np.testing.assert_allclose(drawn["Error"][0].get_array(), 1)
    np.testing.assert_allclose(drawn["Error"][1].get_offsets(), GRID[:3])
    assert drawn["Mean"][0].get_clim() == drawn["Truth"][0].get_clim()


def test_a_field_whose_dimensions_are_swapped_is_turned():
    values = (GRID @ [1, 10]).reshape(5, 4)
    first, second = (panels(plot.field(AXES, v))["Mean"][0].get_array() for v in (values, values.T))
    np.testing.assert_allclose(second, first)
    with pytest.raises(InputError, match="axes call for"):
        plot.field(AXES, values.reshape(2, 10))


def test_a_labelled_field_is_a_map_with_units_that_crosses_the_seam():
    xr = pytest.importorskip("xarray")
    coords = {"lon": [0, 5, 355], "lat": [55, 65]}
    mean = xr.DataArray([[2, 5], [3, 6], [1, 4]], coords, name="t", attrs={"units": "K"})
    figure = plot.field(mean, mean.T**2, sensors={"latitude": [60], "longitude": [357]})
    colours, marks = panels(figure)["Standard deviation"]
    np.testing.assert_allclose(colours.get_array(), [[1, 2, 3], [4, 5, 6]])
    np.testing.assert_allclose(marks.get_offsets(), [[-3, 60]])
    assert colours.colorbar.ax.get_ylabel() == "t\nK"
    assert figure.axes[0].get_aspect() == pytest.approx(2)
    assert len(plot.field(xr.Dataset({"t": mean, "p": mean})).axes) == 4


def test_a_missing_cell_is_blank_and_transpose_swaps_the_inputs():
    figure = plot.field(GRID[1:], GRID[1:, 0], labels=("lat", "lon"), transpose=True)
    image = panels(figure)["Mean"][0].get_array()
    assert image.shape == (5, 4) and image.mask.sum() == 1 and image.mask[0, -1]
    assert figure.axes[0].get_xlabel() == "lon"


def test_a_mesh_keeps_its_cells_and_scattered_points_are_triangulated():
    points = torch.rand(30, 2, generator=torch.Generator().manual_seed(0))
    mesh = panels(plot.field(points, points[:, 0], cells=[[0, 1, 2, 3]]))["Mean"][0]
    scattered = panels(plot.field(points, points[:, 0]))["Mean"][0]
    assert len(mesh.get_paths()) == 2 and len(scattered.get_paths()) > 30


def test_a_band_is_sorted_and_spans_the_interval():
    ax = plot.band([2, 0, 1], [4, 0, 2], [1, 1, 4], [4, 0, 1], observations=([1], [1]))
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [1, 2], [2, 4]])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((-1.96, 5.96))


def test_convergence_draws_a_curve_per_name():
    ax = plot.convergence({"a": ([1, 2], [0.1, 0.01]), "b": (range(3), torch.ones(3))})
    assert [line.get_label() for line in ax.lines] == ["a", "b"] and ax.get_yscale() == "log"


def test_discrepancy_draws_every_simulator():
    def predict(X, source):
        return X[:, 0] + source, torch.ones(len(X))

    ax = plot.discrepancy(SimpleNamespace(num_sources=3, predict_discrepancy=predict), [0, 1])
    assert [list(line.get_ydata()) for line in ax.lines[:2]] == [[0, 1], [1, 2]]


def test_the_u_pooling_plot_draws_the_area_that_the_metric_reports():
    scores = [0, 0, 0], [1, 1, 1], [-0.3, 1.0, 2.0]
    corners, heights = plot.u_pooling(*scores).lines[0].get_data()
    u = np.linspace(0, 1, 10001)
    area = np.abs(np.interp(u, corners, heights) - u).mean()
    assert area == pytest.approx(metrics.u_pooling(*scores), abs=1e-3)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="mean: 3 values for 20 points"):
        plot.field(GRID, [1, 2, 3])
    with pytest.raises(InputError, match="cells"):
        plot.field(GRID, GRID[:, 0], cells=[[0, 1, 20]])
    with pytest.raises(InputError, match="negative in row 1"):
        plot.band([0, 1], [0, 0], [1, -1])


@pytest.mark.parametrize("name", ["cost ($) at 5% over list ($)", "$5 to $9"])
def test_names_from_the_data_are_drawn_as_text(name):
    x = np.linspace(0, 1, 9)
    table = {name: x, "band": [name, "b", "c"] * 3, f"{name}!": np.sin(4 * x)}
    result = mf.cross_validate(mf.Kriging.from_table(table, [name, "band"], f"{name}!").fit(), 2)
    for figure in plot.slices(result), plot.parity(result).figure:
        figure.draw_without_rendering()
        texts = [each.get_text() for each in figure.findobj(plt.Text)]
        assert any(name.replace("$", r"\$") in text for text in texts)
        assert not any(name in text for text in texts)


def test_a_label_is_maths_only_if_it_can_be():
    ax = plot.convergence({"5$ or 5% of $": ([1, 2], [2, 1])}, xlabel="$n^2$")
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == "$n^2$"
    assert ax.get_legend().get_texts()[0].get_text() == r"5\$ or 5% of \$"


@pytest.mark.filterwarnings("ignore:The fit discounts")
def test_slices_show_the_rows_and_parity_the_discounted_ones():
    low, top = np.linspace(0, 1, 20), np.linspace(0, 1, 13)
    y = np.exp(3 * np.sin(4 * top)) * np.where(np.arange(13) == 6, 1e9, 1)
    levels = mf.stack_levels([(low, np.exp(2 * np.sin(4 * low))), (top, y)])
    model = mf.CoKriging(*levels, outcome_transform=Log()).fit()
    (ax,) = plot.slices(model).axes
    x, cheap = ax.lines[1].get_data()
    np.testing.assert_allclose(cheap, model.predict(x, level=0)[0])
    assert [len(each.get_offsets()) for each in ax.collections[1:]] == [12, 20]
    with pytest.raises(InputError, match=r"pass cross_validate\(model\)"):
        plot.parity(model)
    ax = plot.parity(mf.cross_validate(model, 2, baseline=False))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.lines[1].get_xdata() == pytest.approx([y[6]])


def test_progress_is_the_best_feasible_accurate_value_for_its_cost():
    x = np.array([0.0, 0.5, 1.0])
    start = mf.CoKriging(*mf.stack_levels([(x, np.c_[x, x]), (x, np.c_[x + 5, x + 1])])).fit()
    aims = {"direction": {0: "minimize"}, "constraints": {1: (1.2, None)}}
    learner = mf.ActiveLearner(start, bounds=[[0], [1]], costs=[1, 10], **aims)
    told = [[0.3, 0], [0.1, 1], [0.3, 1], [0.4, 1], [0.9, 1]]
    learner.tell(told, [[0.3, 0.3], [5.1, 1.1], [5.3, 1.3], [5.4, 1.4], [np.nan] * 2])
    cost, best = plot.progress(learner).lines[0].get_data()
    assert list(cost) == [0, 1, 11, 21, 31, 41]
    assert list(best) == pytest.approx([5.5, 5.5, 5.5, 5.3, 5.3, 5.3])


@pytest.mark.parametrize("width", [4, 12, 40])
def test_longitudes_do_not_overlap_on_a_tall_map(width):
    xarray = pytest.importorskip("xarray")
    places = {"lat": np.linspace(-60, 60, 9), "lon": np.linspace(-122.75, width - 122.75, 5)}
    figure = plot.field(xarray.DataArray(np.ones((9, 5)).cumsum(0), places))
    figure.draw_without_rendering()
    ax = figure.axes[0]
    shown = [
        t
        for t in ax.get_xticklabels()
        if -123 - width / 8 < t.get_position()[0] < width * 9 / 8 - 122
    ]
    boxes = [each.get_window_extent() for each in shown]
    assert boxes
    assert all(a.x1 < b.x0 for a, b in pairwise(boxes))
