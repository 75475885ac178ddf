"""Find the values that no plausible model explains.

A value becomes a suspect if it stands out. The model is then fitted without the suspects, and one
is an outlier only if that fit misses it by far more than any other row, in the units that suit the
others best, and nothing beside it bears it out. A miss is sized in spreads of its source's values.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from mfgp_torch.data.arrays import span_of
from mfgp_torch.fitting.corroboration import NOTABLE, Misses, borne_out
from mfgp_torch.fitting.extremes import (
    ENOUGH,
    GROSS,
    caution_with,
    extremes,
    is_surrounded,
    spread_of,
)
from mfgp_torch.fitting.trials import Trial, Trials
from mfgp_torch.means import Trend, recentre
from mfgp_torch.snapshot import snapshot

_EXTREME, _SUSPECT = 4.0, 3.0
"""The sizes at which a value stands out from the median, and from its prediction."""
_SMALLEST, _LARGE = 0.3, 4.0
"""Sizes. A stall or a step stays under the second."""
_CLEARLY, _STARKLY = 3.0, 20.0
"""The least score of a large miss and of a smaller one, over the worst of the other rows."""
_FEW, _FEWEST_KEPT, _MOST_ROUNDS = 4, 3, 12
_FORESEEN = 0.4
"""The share of a miss that a learned form may leave, and still have explained it."""


def find_outliers(trials: Trials) -> Tensor:
    """A mask of them, among rows that are all values."""
    search = _Search(trials)
    return search.mask(_confirmed(search, _suspects(search)))


def _suspects(search: "_Search") -> np.ndarray:
    # A first fit to all rows is the only one that clean data need. Gross values would ruin it.
    suspects = search.extreme(GROSS)
    if not suspects.any():
        suspects = search.worst_predicted(suspects) | search.hiding()
    if not suspects.any():
        return suspects
    suspects, wrong = suspects | search.extreme(_EXTREME), 0
    for round in range(_MOST_ROUNDS):
        before, wrong = wrong, search.unexplained(suspects).sum()
        found = search.worst_predicted(suspects, only_large=wrong == 0)
        # In a heavy tail each extreme uncovers the next, and none is wrong.
        if not found.any() or (round and wrong <= before):
            break
        suspects = suspects | found
    return suspects


def _confirmed(search: "_Search", suspects: np.ndarray) -> np.ndarray:
    """Acquit rows until none is explained, since each that returns may explain another."""
    while suspects.any():
        left = search.unexplained(suspects)
        if np.array_equal(left, suspects):
            left = search.unforeseen(suspects)
        if np.array_equal(left, suspects):
            break
        suspects = left
    return suspects


class _Search:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.data = trials, trials.regression.data
        data, regression = self.data, trials.regression
        self.y = trials.recipe.departures(data, regression.covar_module).cpu().numpy()
        self.expected = trials.recipe.expected_sizes(data, regression.covar_module).cpu().numpy()
        self.x = (data.x / span_of(data.x)).cpu().numpy()
        self.values, self.source = data.y.cpu().numpy(), data.source.cpu().numpy()
        self.units = data.operator.sizes(data.X).cpu().numpy()
        self._verdicts: dict[bytes, np.ndarray] = {}
        self._in_logs: np.ndarray | None = None  # The latest verdict's scores, if it took logs.

    def mask(self, rows: np.ndarray) -> Tensor:
        return torch.as_tensor(rows, device=self.data.y.device)

    def _sources(self, suspects: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """From the lowest source up: its other rows, and how many more of them may be suspects."""
        terms = len(getattr(self.trials.regression.mean_module, "monomials", ()))
        for number in np.unique(self.source):
            own = self.source == number
            most = min(own.sum() // 3, own.sum() - _FEWEST_KEPT - terms) - suspects[own].sum()
            if most > 0:
                yield np.flatnonzero(own & ~suspects), most

    def extreme(self, size: float) -> np.ndarray:
        """Values far from all the others. No fit finds these: it bends to meet them."""
        found, zero = np.zeros(len(self.y), bool), self.trials.options.zero
        for rows, most in self._sources(found.copy()):
            y = self.y[rows]
            extreme = extremes(y, most, size)
            y = (y - zero) * np.sign(np.median(y) - zero)
            if extreme.any() and (y[~extreme] > 0).all():
                # A long tail is no reason for suspicion, if the logarithms have none.
                above = y > 0
                in_logs = extremes(np.log(y[above]), most, _EXTREME) | (y[above] < np.median(y))
                extreme[above] &= in_logs | extremes(y, most, 2 * size)[above]
            found[rows[extreme]] = True
        return found

    def hiding(self) -> np.ndarray:
        """A few high values that widen the spread, and so hide that one is badly predicted."""
        found = np.zeros(len(self.y), bool)
        errors = self._misses(self.trials.without(self.trials.nothing))[0]
        for rows, most in self._sources(found.copy()):
            high = extremes(self.y[rows], min(most, _FEW), _SUSPECT)
            limit = _LARGE * caution_with(np.sum(~high)) * spread_of(self.y[rows[~high]])
            if high.sum() > 1 and abs(errors[rows[high]]).max() > limit:
                found[rows] = high
        return found

    def worst_predicted(self, suspects: np.ndarray, only_large: bool = False) -> np.ndarray:
        """A new suspect of the lowest source that has one, since it distorts those above."""
        errors, scores = self._misses(self.trials.without(self.mask(suspects)))
        if self._in_logs is not None:
            scores = self._in_logs
        found = np.zeros_like(suspects)
        for rows, _ in self._sources(suspects):
            # A wrong value also spoils its neighbours' predictions, but they lie nearer the median.
            gaps = abs(self.y[rows] - np.median(self.y[rows]))
            largest = abs(errors[rows]) > abs(errors[rows]).max() / 2
            furthest = rows[np.where(largest, gaps, 0).argmax()]
            least_likely = rows[abs(scores[rows]).argmax()]
            for row in furthest, least_likely:
                # One wrong value among smooth ones is taken for noise, and is most of that noise.
                alone = len(rows) > ENOUGH and 2 * scores[row] ** 2 > np.square(scores[rows]).sum()
                limit = _SUSPECT * float(caution_with(len(rows) - 1))
                if alone and not only_large:
                    limit = _SMALLEST
                if abs(errors[row]) / spread_of(self.y[rows[rows != row]]) > limit:
                    found[row] = True
                    return found
        return found

    def _misses(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """Each row's error, and that in standard deviations; zero if it has none."""
        held = trial.left_out
        errors, scores = (each.nan_to_num().cpu().numpy() for each in (held.errors, held.scores))
        return errors / self.units, scores

    def unexplained(self, suspects: np.ndarray) -> np.ndarray:
        """Those of the suspects that a fit without them shows to be wrong."""
        if (key := np.packbits(suspects).tobytes()) not in self._verdicts:
            trial = self.trials.without(self.mask(suspects))
            errors, scores = self._misses(trial)
            wrong = self._missed(suspects, errors, scores)
            self._in_logs = self._scores_in_logs(trial) if wrong.any() else None
            if self._in_logs is not None:
                scores, wrong = self._in_logs, self._missed(suspects, errors, self._in_logs)
            misses = Misses(self.x, self.source, self.values, self.y, errors, scores)
            self._verdicts[key] = wrong & ~borne_out(misses, wrong, self._in_logs is not None)
        return self._verdicts[key]

    def unforeseen(self, wrong: np.ndarray) -> np.ndarray:
        """Those that a learned form misses too, as it does not the end of a power law."""
        trial, left = self.trials.without(self.mask(wrong)), wrong.copy()
        if (errors := trial.errors_in_form()) is not None:
            plain = trial.left_out.errors[trial.absent]
            left[wrong] = ~(errors.abs() < _FORESEEN * plain.abs()).cpu().numpy()
        return left

    def _missed(self, suspects: np.ndarray, errors: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The suspects whose miss is large and clear, or smaller and stark."""
        wrong = np.zeros_like(suspects)
        for number in np.unique(self.source[suspects]):
            own = self.source == number
            rows, kept = np.flatnonzero(own & suspects), own & ~suspects
            caution = caution_with(len(np.unique(self.y[kept])))
            usual = np.maximum(spread_of(self.y[kept]), self.expected[rows])
            sizes = abs(errors[rows]) / (usual * self._reach(rows, kept, ~suspects))
            ratios = abs(scores[rows]) / (max(abs(scores[kept]).max(), NOTABLE) * caution)
            wrong[rows] = (sizes > _LARGE * caution) & (ratios > _CLEARLY)
            # A field is never so smooth as to show a small miss.
            if kept.sum() >= 2 * _FEWEST_KEPT and not self.trials.recipe.physical:
                stark = (sizes > _SMALLEST) & (ratios > _STARKLY) & ~wrong[rows]
                for row, size in zip(rows[stark], sizes[stark], strict=True):
                    wrong[row] = not self._is_excused(row, size, kept)
        return wrong

    def _is_excused(self, row: int, size: float, kept: np.ndarray) -> bool:
        """Whether noise or a stall would explain a small miss."""
        if size < 1 and (self.x[kept] == self.x[row]).all(1).any():
            return True  # Two runs at one point that differ a little show the noise.
        # A stall lies past the last row, and falls back among known values.
        y, margin = self.y[kept], spread_of(self.y[kept]) / 2
        among = y.min() - margin < self.y[row] < y.max() + margin
        return among and not is_surrounded(self.x[row], self.x[kept])

    def _reach(self, rows: np.ndarray, own: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """How many times more may happen far outside the others' box, or in a new category."""
        lower, upper, x = self.x[kept].min(0), self.x[kept].max(0), self.x[rows]
        beyond = np.maximum(lower - x, x - upper) / np.maximum(upper - lower, 0.1)
        for column in self.data.categories:
            beyond[:, column] = 2 * ~np.isin(x[:, column], self.x[own, column])
        return (0.75 + beyond.max(1, initial=0.25)) ** 3

    def _scores_in_logs(self, trial: Trial) -> np.ndarray | None:
        """Those of a fit to the logarithms, if that predicts the other rows better."""
        trials, whole, kept = self.trials, self.trials.regression, ~trial.absent
        y = whole.data.y - trials.options.zero
        y = y * y[kept][0].sign()
        if type(whole.mean_module) is not Trend or not (y[kept] > 0).all():
            return None
        size = y.abs().clamp_min(1e-300)
        logged = snapshot(whole, trainable=True)
        logged = logged.with_rows(whole.data.with_values(size.log()), whole.known / size**2)
        recentre(logged.mean_module, logged.data)
        options = trials.options._replace(warm=False, learns=False)
        plain, held = trial.left_out, Trial(trials.recipe, logged, options, trial.absent).left_out
        costs = [each.scores.square() + each.variances.log() for each in (plain, held)]
        if (costs[0] - costs[1] - 2 * size.log())[kept].nansum() <= 0:
            return None
        # Below its prediction a value is judged by the tangent, which also reaches past zero.
        ratio = held.errors.clamp_max(700).exp() * y.sign()
        errors = torch.where(ratio > 1, held.errors, ratio - 1)
        return (errors / held.variances.sqrt()).nan_to_num().cpu().numpy()
