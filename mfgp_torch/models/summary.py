"""A fitted model in a few lines of text."""

import math
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from scipy.special import logsumexp

from mfgp_torch.fitting.result import FitResult


def summarise(model: Any) -> str:
    """The rows, the best single fit by name, the averaging and the warnings of a `Fitted` model."""
    column, result = model.fidelity_feature, model.fit_result
    labels = model.columns[column].labels if column is not None else ()
    counts = model.likelihood.sources.bincount(minlength=len(model.likelihood.noise)).tolist()
    sources = [str(label) for label in labels] or [f"source {s}" for s in range(len(counts))]
    lines = [f"{type(model).__name__} on {sum(counts):,} rows"]
    for name, count, noise in zip(sources, counts, model.likelihood.noise.tolist(), strict=True):
        lines.append(f"  {name}: {count:,} rows, noise sd {noise**0.5:.3g}")
    for name in ("rho", "weights", "rate"):
        if numbers := torch.as_tensor(getattr(model, name, []), device="cpu").flatten().tolist():
            lines.append(f"{name}: {', '.join(f'{each:.4g}' for each in numbers)}")
    kernels = getattr(model.covar_module, "kernels", [model.covar_module])
    titles = sources if len(kernels) == len(sources) else [f"term {i}" for i in range(len(kernels))]
    for title, kernel in zip(titles, kernels, strict=True):
        leaf = kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel
        if leaf.has_lengthscale:
            names, lengths = model.columns.without_source().names, leaf.lengthscale[0].tolist()
            names = names if kernel.active_dims is None else [names[i] for i in kernel.active_dims]
            pairs = zip(
                names if len(names) == len(lengths) else ["all"] * len(lengths),
                lengths,
                strict=True,
            )
            lines.append(f"Length scales of {title}: {', '.join(f'{n} {v:.3g}' for n, v in pairs)}")
    if hasattr(model, "solver"):
        lines.append(f"Solver: {model.solver}")
    if result is None:
        return "\n".join([*lines, "The model has not been fitted."])
    state = "converged" if result.converged else "not converged"
    lines.append(f"Log evidence: {result.evidence:.1f} ({state})")
    for source in sorted({each.source for each in result.averaged}):
        shares = [each for each in result.averaged if each.source == source and each.weight]
        links = ", ".join(f"{each.link} {each.weight:.0%}" for each in shares)
        lines.append(f"Averaged over hyperparameters of {sources[source]}; link: {links}")
    if len(counts) > 1 or hasattr(model, "ensemble"):
        lines.append(_bought(result, len(counts) - 1, counts[-1]))
    return "\n".join([*lines, *(f"Warning: {message}" for message in result.warnings)])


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
