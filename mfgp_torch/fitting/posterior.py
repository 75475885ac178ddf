"""The posterior process that a fit's state describes."""

from functools import partial

from mfgp_torch.data.arrays import box_of
from mfgp_torch.fitting.recipe import Recipe
from mfgp_torch.fitting.state import FitState
from mfgp_torch.priors.forms import Form, Learned
from mfgp_torch.priors.samples import Average
from mfgp_torch.snapshot import assign_vector
from mfgp_torch.solvers.delta_method import DeltaMethod
from mfgp_torch.solvers.dense import DenseProcess
from mfgp_torch.solvers.extrapolation import ExtrapolationInflation
from mfgp_torch.solvers.held_inputs import HeldInputs, holds
from mfgp_torch.solvers.mixture import Mixture, SourceRows
from mfgp_torch.solvers.process import Observations, Process
from mfgp_torch.solvers.regression import Regression
from mfgp_torch.solvers.shape import Sketch
from mfgp_torch.solvers.source_prior import Layout, SourcePrior
from mfgp_torch.solvers.transformed import (
    BackTransformed,
    all_in_form,
    lowest_in_form,
    warped_points,
)


def posterior_process(
    recipe: Recipe, regression: Regression, state: FitState, single: Process | None = None
) -> Process:
    """A mixture for each averaged source in turn. `single` is the best fit's, if it is at hand."""
    regression = state.rows.applied(regression)
    if not _admits(regression, state):
        state = state.single_fit()
    if state.transformed:
        return _in_shared_units(recipe, regression, state.learned.forms[0], state.transformed)
    process, sketch = lowest_process(regression, state.learned), None
    if any(each.borrows_shape for average in state.averages for each in average.samples.structures):
        sketch = Sketch(regression, state.learned.forms[0])
    for layout, average in averaged_layouts(recipe, regression, state):
        prior = source_prior(recipe, regression, layout, process, sketch)
        process = mixture(regression, prior, average)
    if process is None:
        process = single = single or regression.process()
    elif state.inflates and not recipe.physical and regression.data.operator.pointwise:
        process = _inflated(regression, process, state.learned)
    if state.inflates and (held := list(holds(regression.data))):
        process = HeldInputs(process, held)
    if state.shape_deviations is None:
        return process
    single = single or regression.process()
    assert isinstance(single, DenseProcess)
    return DeltaMethod(process, single, state.shape_deviations, regression.data.fixed_columns)


def lowest_process(regression: Regression, learned: Learned) -> Process | None:
    """That of the lowest level alone, if it has another form than the model's own kernel."""
    if not learned.changes_kernel:
        return None
    processes = [lowest_in_form(regression, form).process(1) for form in learned.forms]
    return BackTransformed(learned.forms, processes)


def _in_shared_units(
    recipe: Recipe, regression: Regression, form: Form, state: FitState
) -> Process:
    assert state.optimum is not None
    variant = all_in_form(regression, form)
    assign_vector(variant, state.optimum)
    process = posterior_process(recipe, variant, state)
    return BackTransformed([form], [process], partial(warped_points, form, regression.data))


def _admits(regression: Regression, state: FitState) -> bool:
    """A state may come from a model of other rows, whose values were all of one sign."""
    data = regression.data
    y = data.y if state.transformed else data.y[data.source == 0]
    return all(form.output.admits(y) for form in state.learned.forms if form.output)


def averageable(recipe: Recipe, regression: Regression) -> list[Layout]:
    """The parts that the solver lets an average stand for, lowest first."""
    first = regression.solver.num_unaveraged(regression.counts)
    return [each for each in recipe.layouts(regression) if (each.source or 0) >= first]


def averaged_layouts(
    recipe: Recipe, regression: Regression, state: FitState
) -> list[tuple[Layout, Average]]:
    """They are matched from the top, since a state may come from a model of fewer rows."""
    pairs = zip(averageable(recipe, regression)[::-1], state.averages[::-1], strict=False)
    return list(pairs)[::-1]


def source_prior(
    recipe: Recipe,
    regression: Regression,
    layout: Layout,
    base: Process | None,
    sketch: Sketch | None,
) -> SourcePrior:
    """A source on top of `base`, or else of the best fit of the sources below it."""
    if base is None and layout.source:
        base = recipe.below(regression, layout.source)
    column = regression.data.fidelity_feature
    return SourcePrior(regression.prior(), base, layout, column, sketch if base else None)


def mixture(regression: Regression, prior: SourcePrior, average: Average) -> Mixture:
    data, source, used = regression.data, prior.layout.source, regression.distinct
    used = regression.with_slopes_of(used if source is None else used & (data.source == source))
    return Mixture(prior, average, SourceRows.of(regression, regression.rows(used), prior.layout))


def _inflated(regression: Regression, process: Process, learned: Learned) -> Process:
    """Allow for a kernel that extrapolates badly, as the rows of the lowest source may show."""
    if learned.changes_kernel:
        regression = lowest_in_form(regression, learned.forms[0])
    data, box = regression.data, box_of(regression.data.X)
    varying = (box[1] > box[0]).nonzero()[:, 0].tolist()
    inputs = [column for column in varying if column not in data.fixed_columns]
    lowest = regression.distinct & (data.source == 0)
    if not (inputs and lowest.any()):
        return process
    rows = Observations(data.X, data.y, regression.noise()).take(lowest)
    return ExtrapolationInflation(process, regression.prior(), rows, box, inputs)
