"""What a fit has learned of a level's form, in a user's words."""

import math
from collections.abc import Iterator, Sequence

from mfgp_torch.data.dataset import Dataset
from mfgp_torch.kernels.categories import first_coordinates
from mfgp_torch.priors.forms import Form

_NOTABLE_BEND = 0.5
_LOGARITHM, _IDENTITY = 0.05, 0.9
"""Powers under the first are called a logarithm, and those over the second go unmentioned."""
_NOTABLE_PART = 0.25
"""An input with under this share of the largest's part in a direction goes unmentioned."""


def describe(form: Form, data: Dataset, used: Sequence[int] | None) -> str:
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
        chief = [
            n for n, part in zip(names, parts, strict=True) if part >= _NOTABLE_PART * max(parts)
        ]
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
