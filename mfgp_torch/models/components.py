"""Many outputs, such as a spectrum or a curve, through their principal components."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NoReturn, Self, cast

import torch
from botorch.models.model import Model as BoTorchModel
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.models import GP, ExactGP
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, split_source
from mfgp_torch.data.cells import Label
from mfgp_torch.data.columns import Column, Columns
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import Rows
from mfgp_torch.data.tables import read_outputs
from mfgp_torch.errors import InputError, name_rows, warn
from mfgp_torch.fitting.extremes import rows_with_stray_cells
from mfgp_torch.fitting.result import uncovered
from mfgp_torch.models.composite import Composite
from mfgp_torch.models.decomposition import SCARCE, decomposed
from mfgp_torch.models.derivatives import Slopes
from mfgp_torch.models.outputs import LARGEST_JOINT, FittedWhole, MultiOutput
from mfgp_torch.models.posteriors import outputs_gaussian, untransformed
from mfgp_torch.models.transforms import OutcomeMap, Pair, Prediction
from mfgp_torch.records import Record, StateDict, storable
from mfgp_torch.snapshot import snapshot
from mfgp_torch.storage import transforms

_MOST_FITTED, _LARGE, _FAR_OUT = 8, 0.1, 1e6
NEEDS_INDEPENDENT = "Known noise, gradients, an ensemble or a blackbox needs independent outputs."


@storable("PrincipalComponents")
class PrincipalComponents(FittedWhole, BoTorchModel, GP):
    """What `multi_output="components"` builds: `centres + scales * (latent @ basis)` by source.

    Its methods are those of `MultiOutput`. The leading components are fitted, and the others share
    one fit. The mean square of what they leave out of a source, `residual`, adds to its variance.
    """

    batch_shape = torch.Size()
    Y: Tensor
    centres: Tensor
    scales: Tensor
    basis: Tensor
    residual: Tensor

    def __init__(
        self,
        latent: MultiOutput,
        outputs: Columns,
        transform: OutcomeTransform | None,
        tensors: Record,
    ) -> None:
        super().__init__(latent, outputs)
        self.latent, self.likelihood = latent, latent.likelihood
        self.transform = transform and transform.eval()
        for name in ("Y", "centres", "scales", "basis", "residual"):
            self.register_buffer(name, tensors[name], persistent=False)

    @classmethod
    def of(
        cls, data: Dataset, transform: OutcomeTransform | None, build: Callable[[Dataset], ExactGP]
    ) -> Self:
        """The components of `n x m` physical values. `build` makes the model of the first."""
        transform = transform and snapshot(transform, trainable=True).to(data.Y).train()
        scores, tensors = decomposed(data, transform, torch.zeros_like(data.y, dtype=torch.bool))
        leading = replace(data, outputs=Columns([Column()]), Y=scores[:, :1].clone(), noise=None)
        first = build(leading)
        if (first.likelihood.given > 0).any():
            raise InputError(NEEDS_INDEPENDENT)
        latent = MultiOutput(*(first.with_values(each.clone()) for each in scores.T))
        return cls(latent, data.outputs, transform, tensors | {"Y": data.Y.clone()})

    def fit(self, priors: bool | None = None) -> Self:
        """Fit the leading components one by one, and the others to their sum."""
        absent, messages = self._screened(priors)
        models, sizes = self.latent.models, self.basis.norm(dim=-1)
        scarce = models[0].likelihood.sources.unique(return_counts=True)[1].min() <= SCARCE
        own = min(int((sizes >= _LARGE * scarce * sizes[0]).sum()), _MOST_FITTED)
        fitted = list(models[:own])
        messages += [model._fit(priors, absent=absent) for model in fitted[1:]]
        if own < len(models):
            start = 0 if scarce else own
            total = torch.stack([each.train_targets for each in models[start:]], -1) @ sizes[start:]
            total = total / sizes[start:].norm()
            shared = models[own].with_values(total)
            # An average would let each small component choose its own link after all.
            shared.average = False
            messages.append(shared._fit(priors, absent=absent))
            fitted += [shared.with_values(model.train_targets) for model in models[own:]]
        self.latent = MultiOutput(*fitted)
        self.likelihood = self.latent.likelihood
        # A later component is mostly noise, whose range says nothing of what the points cover.
        coverage = set(map(uncovered, range(self.num_sources)))
        later = [message for each in messages[1:] for message in each if message not in coverage]
        later = [message for message in later if "plausible model" not in message]
        for message in dict.fromkeys([*messages[0], *later]):
            warn(message)
        return self.eval()

    def _screened(self, priors: bool | None) -> tuple[Tensor, list[Sequence[str]]]:
        """Fit the first component, and find the components again without any outliers of it."""
        first, absent = self.latent.models[0], torch.zeros_like(self.Y[:, 0], dtype=torch.bool)
        # Each output has its own scale, so one wrong cell would hardly show in a component.
        source = split_source(first.train_inputs[0], self.columns.source)[1]
        stray = absent.new_tensor(rows_with_stray_cells(self.Y.cpu().numpy(), source.cpu().numpy()))
        found = stray & (first._spec.outliers == "discount")
        while True:
            if found.any():
                absent = absent | found
                self._decompose_without(absent)
            first = self.latent.models[0]
            messages = first._fit(priors)
            found = first._state.rows.absent(first.train_targets)
            if not (found & ~absent).any():
                break
        if found.any():
            rows = name_rows(first._dataset.numbers_of(found.nonzero()[:, 0].tolist()))
            discounts = f"The fit discounts {rows}, which no plausible model explains."
            messages = [discounts, *messages[1:]]
        elif stray.any():
            rows = name_rows(first._dataset.numbers_of(stray.nonzero()[:, 0].tolist()))
            messages = [f"No plausible model explains a value in {rows}.", *messages]
        return found, [messages]

    def _decompose_without(self, absent: Tensor) -> None:
        scores, tensors = decomposed(self._all_rows(), self.transform, absent)
        self._buffers.update(tensors)
        scores[absent, 0] = _FAR_OUT  # so that the next search leaves them out too
        first = self.latent.models[0]
        fresh = first._for_rows(replace(first._dataset, Y=scores[:, :1].clone()))
        self.latent = MultiOutput(*(fresh.with_values(each.clone()) for each in scores.T))

    def _all_rows(self) -> Dataset:
        data = self.latent.models[0]._all_rows()
        return replace(data, outputs=self.outputs, Y=self.Y, noise=None)

    @property
    def _outcome(self) -> OutcomeMap:
        X = self.latent.models[0].train_inputs[0]
        Y = self.Y.where(~self.Y.isnan(), self.Y.nanmedian(0).values)
        return OutcomeMap.of(self.transform, OutcomeMap(self.transform).rows(Y, None, X)[0], X)

    def _prediction(
        self,
        X: ArrayLike,
        level: Label | None = None,
        observation_noise: bool = False,
        fidelity: float | None = None,
    ) -> Prediction:
        """`fidelity` is a continuous model's `level`."""
        level = level if fidelity is None else fidelity
        source = split_source(self.latent.models[0]._at_source(X, level), self.columns.source)[1]
        mean, variance = self.latent.predict(X, level, observation_noise)
        centres, scales = self.centres[source.long()], self.scales[source.long()]
        variance = variance @ self.basis**2 + self.residual[source.long()]
        mean, variance = centres + scales * (mean @ self.basis), scales**2 * variance
        outcome = self._outcome
        scale = outcome.scale if outcome.affine else None
        return Prediction(outcome.physical_rows, mean, variance, scale)

    def predict(self, X: ArrayLike, *args: ArrayLike, **options: ArrayLike) -> Pair:
        """Return the `N x m` means and variances."""
        return self._prediction(X, *args, **options).moments()

    def interval(
        self, X: ArrayLike, probability: float = 0.95, *args: ArrayLike, **options: ArrayLike
    ) -> Pair:
        """Return the `N x m` lower and upper ends of the central intervals."""
        return self._prediction(X, *args, **options).interval(probability)

    def predict_derivative(
        self, X: ArrayLike, input: int | str, level: Label | None = None
    ) -> Pair:
        """Return the `N x m` means and variances of the slopes along an input."""
        points = self.latent.models[0]._at_source(X, level)
        parts = [Slopes.of(model, points, input) for model in self.latent.models]
        latent = Slopes(*(torch.stack(each, -1) for each in zip(*parts, strict=True)))
        scales = self.scales[split_source(points, self.columns.source)[1].long()]
        second = (scales**2 * (each @ self.basis**2) for each in latent[3:])
        values = self._prediction(X, level)[1:3]
        slope = scales * (latent.slope @ self.basis)
        return Slopes(*values, slope, *second).physical(self._outcome)

    def summary(self) -> str:
        """The number of components, and the summary of the leading one."""
        head = f"{self.num_outputs} outputs in {len(self.basis)} principal components. The first:"
        return f"{head}\n{self.latent.models[0].summary()}"

    def _posterior(
        self, X: Tensor, output_indices: list[int] | None, observation_noise: bool | Tensor
    ) -> Posterior:
        """BoTorch's posterior, in which the outputs vary together as they do in the data."""
        X, chosen = self.latent.models[0]._checked(X), output_indices or slice(None)
        basis, source = self.basis[:, chosen], split_source(X, self.columns.source)[1].long()
        if X.shape[-2] * basis.shape[1] > LARGEST_JOINT or torch.is_tensor(observation_noise):
            raise InputError(
                f"The limit is {LARGEST_JOINT:,} joint values, without variances; use predict."
            )
        posteriors = (model.posterior(X, None, observation_noise) for model in self.latent.models)
        parts = [cast(GPyTorchPosterior, each).distribution for each in posteriors]
        source = source.repeat_interleave(parts[0].mean.shape[-1] // max(X.shape[-2], 1), -1)
        centres, scales = self.centres[source][..., chosen], self.scales[source][..., chosen]
        mean = centres + scales * (torch.stack([part.mean for part in parts], -1) @ basis)
        blocks = torch.stack([part.covariance_matrix for part in parts], -1)
        matrix = torch.einsum("...abk,ki,kj->...iajb", blocks, basis, basis).flatten(-4, -3)
        matrix = matrix.flatten(-2) + self.residual[source][..., chosen].mT.flatten(-2).diag_embed()
        scales = scales.mT.flatten(-2)
        matrix = scales[..., None] * matrix * scales[..., None, :]
        posterior = GPyTorchPosterior(outputs_gaussian(mean, matrix))
        if not (transform := self.transform):
            return posterior
        outcome = self._outcome

        def physical(Z: Tensor) -> Tensor:
            # A transform knows its outputs by their positions among all.
            whole = Z.new_ones(*Z.shape[:-1], self.num_outputs)
            whole[..., chosen] = Z
            return outcome.physical_rows(whole)[..., chosen]

        if output_indices and transform._is_linear:
            transform = transform.subset_output(output_indices)
        return untransformed(posterior, transform, physical)

    def training_rows(self) -> Pair:
        """Copies of `train_X` and `train_Y`."""
        return self.latent.models[0].training_rows()[0], self.outputs.mark(self.Y.clone())

    def condition_on_observations(self, *args: object, **kwargs: object) -> NoReturn:
        raise InputError(
            "New values would change the components themselves. Use with_data; for conditioning "
            "and fantasies, build the model with independent outputs."
        )

    fantasize = get_fantasy_model = condition_on_observations

    def subset(self, rows: Rows) -> Self:
        """A model with the same settings, to be fitted to a mask or list of the training rows."""
        return self.of(self._all_rows().take(rows), self.transform, self.latent.models[0]._for_rows)

    def with_data(
        self,
        X: ArrayLike,
        y: ArrayLike,
        Yvar: ArrayLike | None = None,
        level: Label | None = None,
        *,
        dY: None = None,
    ) -> Self:
        """Return a new model with these rows added, and its components found afresh."""
        if Yvar is not None or dY is not None:
            raise InputError(NEEDS_INDEPENDENT)
        first, X, _ = self.latent.models[0]._ready_for(X, level)
        Y = torch.cat([self.Y, read_outputs(self.outputs, y, "y", len(X), X.device)])
        X = torch.cat([first.train_inputs[0], X])
        data = replace(first._dataset, X=X, outputs=self.outputs, Y=Y, noise=None)
        return self.of(data, self.transform, first._for_rows).fit()

    def _save_to_state_dict(self, destination: StateDict, prefix: str, keep_vars: bool) -> None:
        if (absent := self.latent.models[0].train_targets == _FAR_OUT).any():
            destination[f"{prefix}discounted"] = self.Y[absent]

    def load_state_dict(self, state_dict: StateDict, *args: bool, **kwargs: bool) -> None:  # type: ignore[override]
        """The state is that of components which were found without its discounted curves."""
        curves = state_dict.get("discounted", self.Y[:0]).to(self.Y)
        absent = self.Y[:, None].isclose(curves, 0, 0, equal_nan=True).all(-1).any(-1)
        if absent.any():
            self._decompose_without(absent)
        Composite.load_state_dict(self, state_dict, *args, **kwargs)
        self.likelihood = self.latent.likelihood

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # As in the components' models, `.to()` changes the device only.
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device))

    def _to_record(self) -> Record:
        record = {"latent": self.latent, "outcome_transform": transforms.describe(self.transform)}
        return record | {"outputs": self.outputs._to_record(), **self._buffers}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        own = Columns._from_record(record["outputs"]), transforms.build(record["outcome_transform"])
        return cls(record["latent"], *own, record)
