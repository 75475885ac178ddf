"""Whether the runs so far show that a cheap source follows the accurate one.

A fit to three or four accurate runs often finds a link by chance, and as often doubts a real one.
Their sample correlation is a sharper test of it.
"""

import torch
from torch import Tensor

from mfgp_torch.design.fidelities import Fidelities
from mfgp_torch.design.model import Output

_USEFUL_CORRELATION = 0.75
# The normal prior of Fisher's z = atanh(correlation). It expects a source to be of some use.
_PRIOR_MEAN, _PRIOR_SD = 1.0, 1.5


def chance_of_link(output: Output, fidelities: Fidelities, source: float) -> Tensor:
    """The posterior probability that a source is usefully correlated with the accurate one.

    Each accurate run is paired with the source's prediction there, and counts as far as that is
    certain. The likelihood is the leading term of Hotelling's density of a sample correlation.
    """
    z = torch.linspace(-5, 5, 201, dtype=output.values.dtype, device=output.values.device)
    log_posterior, correlation = -((z - _PRIOR_MEAN) / _PRIOR_SD).square() / 2, z.tanh()
    accurate = fidelities.is_accurate(output.rows)
    own = output.values[fidelities.is_at(output.rows, source)]
    if accurate.sum() > 2 and len(own) > 2:
        rows = fidelities.rows(fidelities.inputs(output.rows[accurate]), source)
        mean, variance = output.marginals(rows)
        weights = (1 - variance / own.var()).nan_to_num(0).clamp_min(0).square()
        if (count := float(weights.sum())) > 2:
            matrix = torch.stack([mean, output.values[accurate]]).cov(
                correction=0, aweights=weights
            )
            r = (matrix[0, 1] / matrix.diagonal().sqrt().prod()).nan_to_num(0).clamp(-1, 1)
            log_posterior += (count - 1) / 2 * (-correlation.square()).log1p()
            log_posterior -= (count - 1.5) * (-correlation * r).log1p()
    return log_posterior.softmax(0)[correlation.abs() > _USEFUL_CORRELATION].sum()
