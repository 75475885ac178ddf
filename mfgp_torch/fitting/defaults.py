"""The weak priors, the starting points and the averaging of every fit.

Inputs are in units of their range, and each source's values in units of their own spread. The
numbers were chosen on random synthetic problems and the benchmark's problems, but for its
unseen ones; those for ensembles and fusion, on the papers' problems.
"""

from math import exp, inf, log
from typing import NamedTuple

from mfgp_torch.priors.hyperparameters import Kind
from mfgp_torch.priors.structures.base import Normal

# Role, whether it is a logarithm, prior mean, prior sd, lower and upper bound.
VARIANCE = Kind("variance", True, 0.0, 2.0, -25.0, 18.0)
DISCREPANCY = Kind("variance", True, log(0.2), 3.5, -28.0, 18.0)
ENSEMBLE_DISCREPANCY = Kind("variance", True, -1.0, 3.0, -28.0, 18.0)
"""Wide, so that a few readings can show that an ensemble is right."""
NOISE = Kind("noise", True, -11.0, 6.5, -32.0, 10.0, step=3.0)
EXPERIMENT_NOISE = NOISE._replace(mean=log(0.02), sd=1.5, step=1.5)
ROUGHNESS = Kind("roughness", False, -4.0, 5.0, -30.0, 10.0, step=3.0)
FIELD_ROUGHNESS = ROUGHNESS._replace(mean=-1.0)
SCALE_FACTOR = Kind("scale", False, 1.0, 2.0, -1e3, 1e3, step=0.3)
ENSEMBLE_FACTOR = Kind("scale", False, 1.0, 0.3, -1e3, 1e3, step=0.1)
TRACKING = Kind("other", False, 0.6, 0.3, 0.0, 0.8, step=0.3)
"""The share of a discrepancy that follows the spread. Never all: members may agree by accident."""
SLOPE = Kind("other", False, 0.0, 1.0, -1e3, 1e3, step=0.3)
PERIOD = Kind("length", True, 0.0, 2.0, log(1e-3), log(1e3), step=0.1)
COORDINATE = Kind("coordinate", False, 0.0, 1.0, -10.0, 10.0, step=0.5)
POSITIVE = Kind("other", True, 0.0, inf, -60.0, 60.0)
UNBOUNDED = Kind("other", False, 0.0, inf, -inf, inf)

DISCREPANCY_LENGTH_SD = 2.5
"""A discrepancy's length scales may, together, be anything from nearly linear to rough."""

CLEARLY_RELATED = 0.8
"""Two levels less correlated than this are tested against being unrelated."""

TOLERANCE = 0.02
"""A descent stops once its last steps together gain fewer nats than this."""
TIGHT_TOLERANCE = 1e-4
"""The same for plain maximum likelihood, where the optimum itself is what was asked for."""


def length(inputs: int) -> Kind:
    """Distances grow with the root of the number of inputs, and so do useful length scales."""
    mean = log(0.4 * inputs**0.5)
    return Kind("length", True, mean, 1.3, log(1e-3), log(1e3), step=0.6, apart=0.5)


def source_scale(alike: bool) -> Kind:
    """The log of a source's standard deviation within one term, against the others'."""
    return Kind("other", True, 0.0, 0.5 if alike else 1.5, -12.0, 12.0, step=0.3)


def source_correlation(sources: int, alike: bool) -> Kind:
    """Entries of the logarithm of a correlation matrix; for two sources, `artanh(correlation)`."""
    return Kind("other", False, 3 / sources * alike, 3 / sources**0.5, -15.0, 15.0, step=0.3)


class Start(NamedTuple):
    """A starting point: length scales as a multiple of their prior's, and the noise variance."""

    length: float
    noise: float


STARTS = (
    *(Start(length, noise) for length in (1.0, 0.3, 4.0, 0.1) for noise in (1e-5, 2e-2)),
    # Nearly linear, as discrepancies often are.
    Start(50.0, 1e-7),
)

# Learned forms.
BEND = Kind("bend", False, 0.0, 1.0, -8.0, 8.0, step=0.6)
POWER = Kind("power", False, 0.5, 1.0, 1e-3, 1.0, step=0.15)
DIRECTION = Kind("direction", False, 0.0, 3.0, -100.0, 100.0, step=0.3)
INTERACTION = Kind("interaction", False, -2.0, 3.0, -14.0, 6.0, step=1.5)
ADDITIVE_LENGTH, ADDITIVE_VARIANCE = length(2), VARIANCE._replace(mean=2.0, sd=3.0)
FEWEST_ROWS_PER_INPUT = 4
FARTHEST_ZERO = 50.0
"""Values that lie more spreads than this from zero are too alike to show a power or a ratio."""
MOST_ROWS_ABOVE_FORM = 1000
"""The levels above a form have to be averaged, which factorises their rows for each sample."""
FORM_EVALUATIONS, TRIAL_EVALUATIONS = 60, 15
FORM_TOLERANCE, HOPELESS = 0.003, 0.25
"""Nats a row: a descent that gains less stops, and a kind that its trial leaves further behind."""
PLAIN_ODDS = 3.0
"""Nats in favour of the plain kernel: a form that wins narrowly has often fitted chance."""
FORM_EVIDENCE_ROWS = 5
"""The evidence between forms counts as that of this many rows."""
DECISIVE = 0.99
"""A form with this weight stands alone."""
POWER_MAY_LOSE = 1.1
"""A power is dropped if its leave-one-out error is over this multiple of the plain kernel's."""
SHARED_POWER_GAIN = 0.3
"""The nats that each accurate row has to gain from a power, which bends a linear link."""
OPTIMISM = 5.0
"""A form's variance grows by this multiple of its hyperparameters per row."""
GROWTH = 1.25
"""A warm refit tries every kind again once the rows have grown by this factor."""

# Averaging. Variances are the logs of the part that shows within the inputs' box.
VARIANCE_UNSEEN, WITHOUT_TAILS = Normal(1.5, 1.0), Normal(0.0, 0.5)
"""With under three rows: the variance, and the priors of the linear share and the length scales."""
OTHER_VARIANCE = Normal(0.2, 0.7, best=0.0)
"""The log of a factor on a term without hyperparameters, such as an ensemble's covariance."""
SAMPLED_NOISE = Normal(NOISE.mean, NOISE.sd)
SAMPLED_ROUGHNESS = Normal(-6.0, 6.0)
NOTHING_SEEN, HIDDEN_VARIANCE = 1e-3, exp(-3.5)
"""A discrepancy this small says nothing of aliased terms, which then have this variance in all."""
LEAST_REACH = 0.5
LARGEST_VARIANCE, RISE_PER_ROW = 1.0, 1.0
"""No variance passes the first with three rows, which cannot cut off its prior's long tail."""
SLOPE_SD = 0.7
ERROR_INFLATION = Normal(-1.5, 1.5)
"""The log of the share by which the error below may be larger than its own fit says."""
LINKED_LENGTHS, UNLINKED_LENGTHS = Normal(1.0, 2.5), Normal(0.4, 1.3)
"""The mean log length scale less the best fit's prior centre, with a link and without."""
LENGTHS_APART, MOST_LENGTHS_APART = 0.8, 50
LONGEST_LENGTH = 7.0
EVIDENCE_POWER = 0.8
"""No structure is exactly right, so the evidence between them counts for a little less."""
UNIT_ODDS = 1.0
"""The prior odds of a larger unit for a source's values grow with this power of its size."""
FEWEST_TO_COMPARE = 4

MOST_AVERAGED_ROWS = 200
MOST_AVERAGED_LOWEST_ROWS = 8, 25
"""Per input, and in all."""
DRAWS, DRAW_BUDGET = (16, 40), 20_000
"""A round draws the budget over the square of the rows, within these limits, for each structure."""
SAMPLES, SAMPLE_BUDGET = (8, 24), 1200
ROUNDS, MOST_ROUNDS = 3, 12
BEHIND, CLIMBING = 5.0, 1.0
"""Nats: a structure this far behind is left, and one that gains this much in a round goes on."""
LONGEST_MOVE = 1.5
MODE_SHARE = 0.25
"""The part of each structure's weight that goes to its most probable sample."""
