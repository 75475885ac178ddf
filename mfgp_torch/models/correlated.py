"""Several outputs that inform each other."""

from collections.abc import Callable
from typing import Self

import torch
from botorch import settings
from botorch.models.model import Model as BoTorchModel
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from gpytorch.models import GP, ExactGP
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, as_tensor, with_source
from mfgp_torch.data.cells import Label
from mfgp_torch.data.dataset import Dataset
from mfgp_torch.data.observations import Rows
from mfgp_torch.data.tables import read_outputs
from mfgp_torch.errors import InputError
from mfgp_torch.models.composite import Composite
from mfgp_torch.models.output_links import Following, find_links, joint_process, probe_points
from mfgp_torch.models.output_view import OutputView
from mfgp_torch.models.outputs import LARGEST_JOINT, ByOutput, FittedWhole, MultiOutput
from mfgp_torch.models.posteriors import outputs_gaussian, untransformed
from mfgp_torch.models.transforms import Pair, Prediction
from mfgp_torch.records import Record, StateDict, storable
from mfgp_torch.snapshot import parameter_vector, snapshot
from mfgp_torch.solvers.process import Conditioned, Observations, Process


@storable("CorrelatedOutputs")
class CorrelatedOutputs(ByOutput, FittedWhole, BoTorchModel, GP):
    """What `multi_output="correlated"` builds. Its methods are those of `MultiOutput`.

    Each output is first fitted alone, in `independent`. One that follows better known outputs then
    becomes their multiple plus a residual, if that makes it clearly more certain. `models` holds a
    view of each output under the joint posterior.
    """

    X: Tensor
    Y: Tensor

    def __init__(self, independent: MultiOutput, X: Tensor, Y: Tensor) -> None:
        super().__init__(independent, independent.outputs)
        self.independent = independent
        self.register_buffer("X", X, persistent=False)
        self.register_buffer("Y", Y, persistent=False)
        self._links: list[Following | None] = [None] * len(self.outputs)
        # With the number of the output in a last column, and transformed values.
        self._observed: tuple[Observations, ...] = ()
        self._cache: tuple[Tensor, Process] | None = None
        self.training = independent.training

    @property
    def likelihood(self) -> torch.nn.Module:
        return self.independent.likelihood

    @property
    def models(self) -> list[OutputView]:  # type: ignore[override]
        process, pairs = self.process, zip(self.independent.models, self._links, strict=True)
        return [
            OutputView(model, link.residual if link and link.residual else model, process, k)
            for k, (model, link) in enumerate(pairs)
        ]

    @property
    def process(self) -> Process:
        """That of all outputs, at points with the output's number in a further column."""
        cache, vector = self._cache, parameter_vector(self)
        if cache is None or not torch.equal(vector, cache[0]):
            with torch.inference_mode(False):
                process: Process = joint_process(self.independent.models, self._links)
                for rows in self._observed:
                    process = Conditioned(process, *rows)
                cache = self._cache = vector.clone(), process
        return cache[1]

    @property
    def batch_shape(self) -> torch.Size:
        return self.process.batch_shape if self._observed else torch.Size()

    def fit(self, priors: bool | None = None) -> Self:
        """Fit each output alone, and then the links between them."""
        if self._observed:
            raise InputError("A conditioned model cannot be fitted; add the rows by with_data.")
        self.independent.fit(priors)
        return self._linked()

    @torch.no_grad()
    def _linked(self) -> Self:
        self._links, self._cache = find_links(self.independent.models), None
        return self.eval()

    def with_data(
        self,
        X: ArrayLike,
        y: ArrayLike,
        Yvar: ArrayLike | None = None,
        level: Label | None = None,
        *,
        dY: None = None,
    ) -> Self:
        """Return a new model with these rows added, and its links found afresh."""
        if dY is not None or self._observed:
            raise InputError("Correlated outputs take no gradients, and no rows once conditioned.")
        grown = self.independent.with_data(X, y, Yvar, level)
        points = grown.models[0]._ready_for(X, level)[1]
        Y = read_outputs(self.outputs, y, "y", len(points), points.device)
        return type(self)(grown, torch.cat([self.X, points]), torch.cat([self.Y, Y]))._linked()

    def subset(self, rows: Rows) -> Self:
        """A model with the same settings, to be fitted to a mask or list of the training rows."""
        numbers, models = torch.arange(len(self.X), device=self.X.device)[rows], []
        for model, present in zip(self.independent.models, ~self.Y.isnan().T, strict=True):
            models.append(model.subset((present.cumsum(0) - 1)[numbers[present[numbers]]]))
        return type(self)(MultiOutput(*models), self.X[numbers], self.Y[numbers])

    def training_rows(self) -> Pair:
        """Copies of `train_X` and `train_Y`."""
        return self.columns.mark(self.X.clone()), self.outputs.mark(self.Y.clone())

    def _all_rows(self) -> Dataset:
        return Dataset(self.columns, self.X, self.outputs, self.Y, None, self.num_sources)

    def summary(self) -> str:
        """Each output's summary as it is alone, and then its links."""
        names, lines = [each.name or f"output {k}" for k, each in enumerate(self.outputs)], []
        for name, link in zip(names, self._links, strict=True):
            if link and link.residual:
                pairs = zip(link.slopes.tolist(), link.leaders, strict=True)
                terms = " + ".join(f"{slope:.3g} {names[j]}" for slope, j in pairs)
                lines.append(f"{name} follows {terms}")
            elif link:
                leader = names[link.leaders[0]]
                lines.append(
                    f"The errors of {name} and {leader} correlate by {link.correlation:.2f}"
                )
        return "\n".join(
            [self.independent.summary(), "", *(lines or ["No output follows another."])]
        )

    def _prediction(self, X: ArrayLike, level: Label | None, observation_noise: bool) -> Prediction:
        parts = [each._at_points(X, level, observation_noise) for each in self.models]
        mean, variance = (torch.stack(each, -1) for each in list(zip(*parts, strict=True))[1:3])

        def physical(Z: Tensor) -> Tensor:
            return torch.stack([part.physical(Z[..., k]) for k, part in enumerate(parts)], -1)

        return Prediction(physical, mean, variance)

    def _gaussian(self, X: Tensor, chosen: list[int], noise: bool | Tensor) -> Pair:
        """The `... x q x m` means in the processes' units, and their covariance, by output."""
        if X.shape[-2] * len(chosen) > LARGEST_JOINT:
            raise InputError(f"The limit is {LARGEST_JOINT:,} joint values; use predict.")
        process, views = self.process, self.models
        parts = [process.project(views[k]._query(X)) for k in chosen]
        rows = [
            [process.joint_covariance(a) if a is b else process.covariance(a, b) for b in parts]
            for a in parts
        ]
        matrix = torch.cat([torch.cat(row, -1) for row in rows], -2)
        if noise is not False:
            matrix = matrix + self._noises(X, chosen, noise).mT.flatten(-2).diag_embed()
        mean = torch.stack([each.mean for each in parts], -1)
        shape = torch.broadcast_shapes(mean.shape[:-2], matrix.shape[:-2])
        return mean.expand(*shape, -1, -1), matrix.expand(*shape, -1, -1)

    def _noises(self, X: Tensor, chosen: list[int], given: Tensor | bool | None) -> Tensor:
        """`... x q x m` variances: the given ones, or each source's own."""
        views = self.models
        if torch.is_tensor(given):
            columns = given.expand(*given.shape[:-1], len(chosen)).split(1, -1)
            return torch.stack([views[0]._noise(X, each) for each in columns], -1)
        return torch.stack([views[k]._noise(X, None) for k in chosen], -1)

    def _posterior(self, X: Tensor, chosen: list[int] | None, noise: bool | Tensor) -> Posterior:
        first, chosen = self.independent.models[0], chosen or list(range(self.num_outputs))
        X = first._checked(first._input_map.perturbed(first._read(X)))
        maps = [self.independent.models[k]._outcome for k in chosen]
        mean, matrix = self._gaussian(X, chosen, noise)

        def physical(Z: Tensor) -> Tensor:
            return torch.stack([own.physical(Z[..., k], X) for k, own in enumerate(maps)], -1)

        if affine := all(each.affine for each in maps):
            scales = X.new_tensor([each.scale for each in maps]).repeat_interleave(X.shape[-2])
            mean, matrix = physical(mean), scales[:, None] * matrix * scales
        gaussian = GPyTorchPosterior(outputs_gaussian(mean, matrix))
        return gaussian if affine else untransformed(gaussian, None, physical)

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: ArrayLike, noise: Tensor | None = None
    ) -> Self:
        """Return a model that has also seen `... x q x m` values, of which some may be NaN."""
        X = self.independent.models[0]._checked(X)
        if getattr(Y, "ndim", 2) <= 2:
            Y = read_outputs(self.outputs, Y, "Y", X.shape[-2], X.device)
        Y = as_tensor(Y, "Y", X.device)
        if settings.propagate_grads.off():
            X, Y = X.detach(), Y.detach()
        present = ~Y.isnan().reshape(-1, *Y.shape[-2:]).all(0)
        values = torch.zeros_like(Y)
        for k, (model, rows) in enumerate(zip(self.independent.models, present.T, strict=True)):
            values[..., rows, k] = model._outcome.transformed(Y[..., rows, k], X[..., rows, :])
        return self._conditioned(X, values, noise, present)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: object
    ) -> Self:
        """Condition on joint samples of the noisy values at `X`."""
        X, outputs = self.independent.models[0]._checked(X), list(range(self.num_outputs))
        noise = True if observation_noise is None else observation_noise
        Y = sampler(GPyTorchPosterior(outputs_gaussian(*self._gaussian(X, outputs, noise))))
        return self._conditioned(
            X, Y, observation_noise, Y.new_ones(Y.shape[-2:], dtype=torch.bool)
        )

    def _conditioned(self, X: Tensor, Y: Tensor, noise: Tensor | None, present: Tensor) -> Self:
        outputs, rows = list(range(self.num_outputs)), present.T.flatten()
        points = torch.cat([with_source(X, X.shape[-1], k) for k in outputs], -2)[..., rows, :]
        y, variances = (
            each.mT.flatten(-2)[..., rows] for each in (Y, self._noises(X, outputs, noise))
        )
        model, new = snapshot(self, trainable=True), Observations(points, y, variances)
        model._observed = (*self._observed, new)
        model._cache = parameter_vector(self), Conditioned(self.process, *new)
        return model

    def _error_correlation(self) -> Tensor:
        """`m x m`: that of the outputs' errors at a typical new point."""
        probes = probe_points(self.independent.models[0])[:64].unsqueeze(1)
        matrix = self._gaussian(probes, list(range(self.num_outputs)), False)[1]
        deviations = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        return (matrix / deviations.unsqueeze(-1) / deviations.unsqueeze(-2)).mean(0)

    def load_state_dict(self, state_dict: StateDict, *args: bool, **kwargs: bool) -> None:  # type: ignore[override]
        """A state holds the independent fits, from which the links follow."""
        Composite.load_state_dict(self, state_dict, *args, **kwargs)
        self._linked()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (device := fn(self.X[:0]).device) == self.X.device:
            return self
        self._links, self._cache = [each and _moved(each, device) for each in self._links], None
        self._observed = tuple(
            Observations(*(t.to(device) for t in each)) for each in self._observed
        )
        return super()._apply(lambda tensor: tensor.to(device))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_cache": None}

    def _to_record(self) -> Record:
        links = [link and link._asdict() for link in self._links]
        state = {"links": links, "observed": self._observed}
        return {"independent": self.independent, "X": self.X, "Y": self.Y, **state}

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model = cls(record["independent"], record["X"], record["Y"])
        model._links = [link and Following(**link) for link in record["links"]]
        model._observed = tuple(Observations(*each) for each in record["observed"])
        return model


def _moved(link: Following, device: torch.device) -> Following:
    residual: ExactGP | None = link.residual and snapshot(link.residual, trainable=True).to(device)
    return link._replace(slopes=link.slopes.to(device), residual=residual)
