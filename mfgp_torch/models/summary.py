"""A fitted model in a few lines of text."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import repeat

import torch
from scipy.special import logsumexp

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.fitting.result import FitResult
from mfgp_torch.fitting.state import FitState
from mfgp_torch.kernels.categories import first_coordinates
from mfgp_torch.kernels.ensemble import Chords
from mfgp_torch.kernels.separable import terms_of
from mfgp_torch.models.spec import Spec
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.priors.forms import Form
from mfgp_torch.priors.moments import unscaled
from mfgp_torch.priors.samples import Average
from mfgp_torch.snapshot import parameter_vector
from mfgp_torch.solvers.large import LargeSolver

_NOTABLE_BEND = 0.5
_LOGARITHM, _IDENTITY = 0.05, 0.9
"""Powers under the first are called a logarithm, and those over the second go unmentioned."""
_NOTABLE_PART = 0.25
"""An input with under this share of the largest's part in a direction goes unmentioned."""


def summarise(model: Surrogate, spec: Spec, state: FitState) -> str:
    """The rows, the best single fit by name, the averaging and the warnings of a model."""
    column, result = model.likelihood.fidelity_feature, state.result
    labels = model.columns[column].labels if column is not None else ()
    counts = model.likelihood.sources.bincount(minlength=len(model.likelihood.noise)).tolist()
    sources = [str(label) for label in labels] or [f"source {s}" for s in range(len(counts))]
    lines = [f"{type(model).__name__} on {sum(counts):,} rows"]
    noises, current = model.likelihood.noise, state.describes(parameter_vector(model))
    if learned := current and spec.average and state.learned.changes_kernel:
        noises = torch.where(model.likelihood.given.isnan(), state.noise(noises), noises)
    for k, (name, count, noise) in enumerate(zip(sources, counts, noises.tolist(), strict=True)):
        varying = " on average, varying with the inputs" * (k in state.rows.shapes)
        lines.append(f"  {name}: {count:,} rows, noise sd {noise**0.5:.3g}{varying}")
    if (slopes := model._dataset.dY) is not None:
        lines.append(f"  and {int(slopes.isfinite().sum()):,} slopes")
    for name in ("rho", "weights", "rate"):
        if numbers := torch.as_tensor(getattr(model, name, []), device="cpu").flatten().tolist():
            lines.append(f"{name}: {', '.join(f'{each:.4g}' for each in numbers)}")
    lines += _length_scales(model, sources, spec.recipe.physical)
    if isinstance(spec.solver, LargeSolver):
        lines.append(f"Solver: {model.solver}")
    if result is None:
        return "\n".join([*lines, "The model has not been fitted."])
    if not current:
        changed = "The parameters have changed since the fit, so the posterior is that of these"
        return "\n".join([*lines, f"{changed} values alone: a single fit, with no averaging."])
    ending = "converged" if result.converged else "not converged"
    lines.append(f"Log evidence: {result.evidence:.1f} ({ending})")
    if learned:
        lines += _forms(model, state, sources)
    for source in sorted({each.source for each in result.averaged}):
        links = defaultdict[str, float](float)
        for each in result.averaged:
            links[each.link] += each.weight * (each.source == source)
        shares = ", ".join(f"{link} {weight:.0%}" for link, weight in links.items() if weight)
        lines.append(f"Averaged over hyperparameters of {sources[source]}; link: {shares}")
    for name, average in zip(sources[::-1], state.averages[::-1], strict=False):
        lines += _discrepancies(average, name)
    if len(counts) > 1 or spec.recipe.physical:
        lines.append(_bought(result, len(counts) - 1, counts[-1]))
    return "\n".join([*lines, *(f"Warning: {message}" for message in result.warnings)])


def _forms(model: Surrogate, state: FitState, sources: list[str]) -> Iterator[str]:
    dims = None if state.transformed else terms_of(model.covar_module)[0].active_dims
    where = "" if state.transformed or len(sources) == 1 else f" for {sources[0]}"
    for index, form in enumerate(state.learned.forms):
        weight = f" ({form.weight:.0%})" if len(state.learned.forms) > 1 else ""
        words = _describe(form, model._dataset, None if dims is None else dims.tolist())
        yield f"{'Also weighed' if index else 'Learned'}{where}{weight}: {words}"


def _discrepancies(average: Average, source: str) -> Iterator[str]:
    shares = defaultdict[str, float](float)
    for structure, rows in average.samples.by_structure():
        shares[structure.description] += float(average.weights[rows].sum())
    named = [f"{words} {share:.0%}" for words, share in shares.items() if words]
    if named:
        yield f"The discrepancy of {source} follows {', '.join(named)}"


def _length_scales(model: Surrogate, sources: list[str], physical: bool) -> Iterator[str]:
    kernels = getattr(model.covar_module, "kernels", [model.covar_module])
    inputs = model.columns.without(model.columns.source).names
    titles = sources if len(kernels) == len(sources) else [f"term {i}" for i in range(len(kernels))]
    if physical:
        # The ensemble's own term and the variables' constant offsets have none to show.
        kernels = list(kernels)[1 : 1 + len(sources)]
        titles = [f"the discrepancy{f' of {each}' * (len(sources) > 1)}" for each in sources]
    for title, kernel in zip(titles, kernels, strict=False):
        if (leaf := unscaled(kernel)[1]).has_lengthscale:
            used = range(len(inputs)) if kernel.active_dims is None else kernel.active_dims
            if isinstance(chords := getattr(leaf, "coordinates", None), Chords):
                used = sorted(set(chords.geometry.owners(chords.dim)))
            lengths = leaf.lengthscale[0].tolist()
            names = [inputs[i] for i in used] if len(used) == len(lengths) else repeat("all")
            pairs = (f"{name} {value:.3g}" for name, value in zip(names, lengths, strict=False))
            yield f"Length scales of {title}: {', '.join(pairs)}"


def _bought(result: FitResult, top: int, rows: int) -> str:
    """The evidence is a product of one-step predictions, so its root compares their errors."""
    shares = [each for each in result.averaged if each.source == top]
    alone, linked = ([s.evidence for s in shares if (s.link != "none") == k] for k in (False, True))
    if not alone or not linked:
        return "For what the cheap data bought, run cross_validate(model)."
    factor = math.exp((logsumexp(linked) - math.log(len(linked)) - alone[0]) / (rows - 1))
    if factor < 1.05:
        return "The cheap data bought nothing: accurate rows are predicted as well without them."
    return f"The cheap data cut the error on an accurate row by a factor of about {factor:.2g}."


def _describe(form: Form, data: Dataset, used: Sequence[int] | None) -> str:
    """A form of the inputs with the numbers `used`, or of all."""
    inputs = data.columns.without(data.columns.source)
    x = data.X[:, [i for i in range(len(data.columns)) if i != data.columns.source]]
    used = range(len(inputs)) if used is None else used
    places = first_coordinates([inputs.categories.get(i, 0) for i in used])
    names, phrases = [inputs.names[i] for i in used], list[str]()
    for i, name, place in zip(used, names, places, strict=True):
        phrases += _warp(name, float(form.bends[place]), float(x[:, i].min()), float(x[:, i].max()))
    output = data.outputs[0].name or "the output"
    if form.output and form.output.power < _LOGARITHM:
        phrases.append(f"{output} on a log scale")
    elif form.output and form.output.power < _IDENTITY:
        phrases.append(f"{output} to the power {form.output.power:.1f}")
    if form.kind == "rotated":
        parts = form.directions[form.directions.norm(dim=1).argmax(), places].abs()
        least = _NOTABLE_PART * max(parts)
        chief = [name for name, part in zip(names, parts, strict=True) if part >= least]
        if len(chief) > 1 and max(parts) * form.lengths.min() > _NOTABLE_PART:
            phrases.append(f"a ridge in {', '.join(chief)}")
    if form.kind == "additive":
        phrases.append("nearly a sum of one function of each input")
    return "; ".join(phrases) or ("the plain kernel" if form.kind == "plain" else "slight warps")


def _warp(name: str, bend: float, lower: float, upper: float) -> Iterator[str]:
    if abs(bend) < _NOTABLE_BEND:
        return
    if lower > 0 and abs(bend - math.log(upper / lower)) < 0.3 * bend:
        yield f"{name} on a log scale"
    else:
        yield f"{name} stretched at its {'low' if bend > 0 else 'high'} end"
