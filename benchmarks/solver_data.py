"""Data as solvers give them: diverged runs, gradients, uneven noise and related outputs.

    python -m benchmarks.solver_data [clean] [outliers] [gradients] [noise] [outputs]

Errors are relative to the test values' standard deviation, and averaged geometrically over seeds.
"""

import sys
import time
import warnings

import numpy as np
import torch
from scipy.stats import gmean, qmc

from benchmarks import functions, suite
from benchmarks.common import print_table, read_table, save_results
from mfgp_torch import CoKriging, Kriging, metrics, stack_levels

SEEDS = range(6)
WITH_GRADIENTS = [
    (functions.branin, 2, 10),
    (functions.franke, 2, 15),
    (functions.hartmann3, 3, 15),
    (functions.circuit, 6, 12),
    (functions.piston, 7, 12),
    (functions.borehole, 8, 10),
]


def error(mean, truth):
    return metrics.rmse(mean, truth) / truth.std()


def cases(group, seeds=SEEDS):
    for name in group:
        if found := [case for seed in seeds if (case := suite.load(name, seed))]:
            yield name, found


def clean():
    """What looking for outliers costs where there are none."""
    for title, group in suite.GROUPS.items():
        warned, errors, nlpds, seconds = [], [], [], np.zeros(2)
        for case in (case for _, found in cases(group, SEEDS[:3]) for case in found):
            scores = []
            for k, screen in enumerate((True, False)):
                model, start = CoKriging(*stack_levels(case.levels)), time.process_time()
                nothing = torch.zeros_like(model.train_targets, dtype=torch.bool)
                messages = model._fit(absent=None if screen else nothing)
                seconds[k] += time.process_time() - start
                moments = model.predict(case.test_X, observation_noise=case.measured)
                scores.append((error(moments[0], case.test_y), metrics.nlpd(*moments, case.test_y)))
                warned += [any("plausible" in each for each in messages)] * screen
            errors.append(scores[0][0] / scores[1][0])
            nlpds.append(scores[0][1] - scores[1][1])
        yield {
            "problems": title,
            "fits": len(warned),
            "warned": sum(warned),
            "error ratio": gmean(errors),
            "NLPD change": float(np.mean(nlpds)),
            "time ratio": seconds[0] / seconds[1],
        }


def corrupted(levels, rng):
    """Three cheap values and an accurate one moved by 6 to 300 deviations; and the rest alone."""
    moved, without = [], []
    for (X, y), count in zip(levels, (3, 1), strict=True):
        rows, wrong = rng.choice(len(y), count, replace=False), y.copy()
        wrong[rows] += y.std() * rng.choice([-1, 1], count) * 6 * 50 ** rng.random(count)
        moved.append((X, wrong))
        without.append((np.delete(X, rows, 0), np.delete(y, rows)))
    return moved, without


def robust_botorch(levels, test_X):
    """Relevance pursuit, with the source as one more input and each source standardised."""
    from botorch.fit import fit_gpytorch_mll
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    X, Y = stack_levels(levels)
    lower, width = X.amin(0), X.amax(0) - X.amin(0)
    # A robust scale, since the stock one would shrink all the right values to nothing.
    centre, scale = Y.median(), 1.48 * (Y - Y.median()).abs().median()
    model = RobustRelevancePursuitSingleTaskGP(
        (X - lower) / width, (Y - centre) / scale, outcome_transform=None
    )
    fit_gpytorch_mll(
        ExactMarginalLogLikelihood(model.likelihood, model), numbers_of_outliers=[0, 4, 8]
    )
    test = torch.tensor(np.c_[test_X, np.ones(len(test_X))])
    return centre + scale * model.posterior((test - lower) / width).mean.detach()[:, 0]


def outliers():
    for name, found in cases(suite.SIMULATORS):
        scores, counts = [], np.zeros(2, int)
        for seed, case in enumerate(found):
            moved, without = corrupted(case.levels, np.random.default_rng(seed))
            models = [CoKriging(*stack_levels(each)).fit() for each in (without, moved)]
            models.append(CoKriging(*stack_levels(moved), outliers="keep").fit())
            means = [model.predict(case.test_X)[0] for model in models]
            scores.append([error(mean, case.test_y) for mean in means])
            wrong = stack_levels(moved)[1] != stack_levels(case.levels)[1]
            hits = int(wrong[list(models[1].fit_result.outliers)].sum())
            counts += hits, len(models[1].fit_result.outliers) - hits
            if not seed:
                peer = error(robust_botorch(moved, case.test_X), case.test_y) / scores[0][0]
        without, discounted, kept = gmean(scores)
        yield {
            "task": name,
            "found": counts[0] / (4 * len(found)),
            "wrongly found": counts[1],
            "discount": discounted / without,
            "keep": kept / without,
            "BoTorch": peer,
        }


def gradient_of(function, X):
    steps = 1e-6 * np.eye(X.shape[1])
    return np.stack([(function(X + h)[-1] - function(X - h)[-1]) / 2e-6 for h in steps], -1)


def smt_gekpls(X, y, dY, test):
    """With as many components and extra points as it allows, up to three."""
    from smt.surrogate_models import GEKPLS

    dim = X.shape[1]
    count, box = min(dim, 3), np.array([[0.0, 1.0]] * dim)
    options = {"n_comp": count, "extra_points": dim, "theta0": [1e-2] * count}
    model = GEKPLS(xlimits=box, print_global=False, **options)
    model.set_training_values(X, y)
    for k in range(dim):
        model.set_training_derivatives(X, dY[:, [k]], k)
    model.train()
    return model.predict_values(test)[:, 0]


def gradients():
    for function, dim, runs in WITH_GRADIENTS:
        errors, coverages = [], []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            X = 0.001 + 0.998 * qmc.LatinHypercube(dim, seed=rng).random(runs)
            y, dY, test = function(X)[-1], gradient_of(function, X), rng.random((400, dim))
            truth, wrong = function(test)[-1], dY.copy()
            rows = rng.choice(runs, round(runs / 10), replace=False)
            wrong[rows] *= rng.choice([-1, 0, 10], (len(rows), 1))
            noisy = dY * (1 + 0.05 * rng.standard_normal(dY.shape))
            fits = [Kriging(X, y, train_dY=g).fit().predict(test) for g in (None, dY, noisy, wrong)]
            means = [*(mean for mean, _ in fits), smt_gekpls(X, y, dY, test)]
            errors.append([error(mean, truth) for mean in means])
            coverages.append(metrics.coverage(*fits[1], truth))
        titles = "values", "gradients", "5% noise", "a tenth wrong", "SMT GEKPLS"
        row = dict(zip(titles, gmean(errors).tolist(), strict=True))
        yield {"function": function.__name__, "runs": runs, **row, "coverage": np.mean(coverages)}


NOISES = {
    "even": lambda x, f: 0.15 + 0 * f,
    "ramp": lambda x, f: 0.02 + 0.5 * x[:, 0] ** 2,
    "patch": lambda x, f: 0.03 + 0.4 * np.exp(-20 * np.square(x[:, :2] - 0.6).sum(1)),
    "proportional": lambda x, f: 0.02 + 0.15 * (f - f.min()),
}


def noise():
    for function, dim, rows in (functions.forrester, 1, 150), (functions.hartmann3, 3, 300):
        for title, deviation in NOISES.items():
            found = []
            for seed in SEEDS:
                rng = np.random.default_rng(seed)
                X = rng.random((rows + 3000, dim))
                f = function(X)[-1] / function(X)[-1].std()
                sd = deviation(X, f)
                y = f + sd * rng.standard_normal(len(f))
                order = rows + np.argsort(sd[rows:] if title != "even" else X[rows:, 0])
                scores = []
                for kind in "varying", None:
                    model = Kriging(X[:rows], y[:rows], noise=kind).fit()
                    mean, variance = model.predict(X, observation_noise=True)
                    fifths = order[:600], order[-600:]
                    scores += [metrics.coverage(mean[k], variance[k], y[k]) for k in fifths]
                    scores += [metrics.nlpd(mean[order], variance[order], y[order])]
                    scores += [error(mean[order], f[order])]
                found.append(scores)
            quiet, loud, nlpd, rmse, _, even_loud, even_nlpd, even_rmse = np.mean(found, 0)
            yield {
                "function": function.__name__,
                "noise": title,
                "quietest fifth": quiet,
                "loudest fifth": loud,
                "loudest, one variance": even_loud,
                "NLPD change": nlpd - even_nlpd,
                "error ratio": rmse / even_rmse,
            }


def simulators_outputs():
    """The inputs, and `2 x n x m` values by source, of each simulator with several outputs."""
    for file in "aerofoil", "battery", "flame", "option":
        if table := read_table(f"simulators/{file}.csv"):
            source = table["source"]
            X, Y = (
                np.column_stack([each for title, each in table.items() if title.startswith(start)])
                for start in ("x_", "y_")
            )
            yield file, X[source == 0], np.stack([Y[source == 0], Y[source == 1]])


def made_up_outputs():
    """An output that follows another but for a slight term, and one that has nothing of it."""
    for function, dim in (functions.franke, 2), (functions.hartmann3, 3), (functions.circuit, 6):
        X = np.random.default_rng(0).random((400, dim))
        first = np.stack(function(X))[-2:] / function(X)[-1].std()
        other = np.cos(4 * X[:, -1] + 3 * X[:, 0]) * np.array([[0.8], [1.0]])
        yield f"{function.__name__}, related", X, np.stack([first, 0.3 * X[:, 1] - 2 * first], -1)
        yield f"{function.__name__}, unrelated", X, np.stack([first, other], -1)


def outputs():
    """The last output has all rows; only cheap ones; or only a few accurate ones."""
    for name, X, Y in (*simulators_outputs(), *made_up_outputs()):
        dim, row = X.shape[1], {"outputs": name}
        for layout in "same rows", "cheap only", "scarce":
            ratios, coverages = [], []
            for seed in range(4):
                order = np.random.default_rng(seed).permutation(len(X))
                low, top, test = np.split(order, [16 * dim, 16 * dim + max(12, 4 * dim)])
                cheap, accurate = Y[0, low].copy(), Y[1, top].copy()
                if layout == "cheap only":
                    accurate[:, -1] = np.nan
                elif layout == "scarce":
                    cheap[:, -1] = accurate[dim + 3 :, -1] = np.nan
                data, truth = stack_levels([(X[low], cheap), (X[top], accurate)]), Y[1, test, -1]
                (mean, variance), (alone, _) = (
                    CoKriging(*data, multi_output=kind).fit().predict(X[test])
                    for kind in ("correlated", "independent")
                )
                ratios.append(error(mean[:, -1], truth) / error(alone[:, -1], truth))
                coverages.append(metrics.coverage(mean[:, -1], variance[:, -1], truth))
            row |= {layout: gmean(ratios), f"{layout}, coverage": np.mean(coverages)}
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in clean, outliers, gradients, noise, outputs:
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            rows = list(study())
            print_table(study.__name__, list(rows[0]), [row.values() for row in rows])
            save_results(f"solver_data_{study.__name__}", rows)
