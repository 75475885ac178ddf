"""One output of a joint posterior, as a model of its own."""

from operator import attrgetter
from typing import Any

from gpytorch.models import ExactGP
from torch import Tensor

from mfgp_torch.data.arrays import ArrayLike, with_source
from mfgp_torch.data.cells import Label
from mfgp_torch.models.derivatives import Slopes
from mfgp_torch.models.surrogate import Surrogate
from mfgp_torch.models.transforms import Pair
from mfgp_torch.solvers.process import Process


def _theirs(name: str) -> Any:
    return property(attrgetter(f"_model.{name}"))


class OutputView(Surrogate):
    """The `index`th output of a `process`, with the rows and the transforms of its `model`.

    `noisy` is the model whose noise a new observation has.
    """

    _model: ExactGP
    _noisy: ExactGP
    _joint_process: Process
    _index: int

    def __init__(self, model: ExactGP, noisy: ExactGP, process: Process, index: int) -> None:
        super().__init__(model._dataset)
        # Outside the modules: a view has no parameter of its own to fit or to move.
        self.__dict__.update(_model=model, _noisy=noisy, _joint_process=process, _index=index)

    likelihood, fit_result = _theirs("likelihood"), _theirs("fit_result")
    fidelity_feature, _outcome = _theirs("fidelity_feature"), _theirs("_outcome")
    _input_map, _prior_map = _theirs("_input_map"), _theirs("_prior_map")

    def predict(
        self,
        X: ArrayLike,
        level: Label | None = None,
        observation_noise: bool = False,
        fidelity: Label | None = None,
    ) -> Pair:
        """`fidelity` is a continuous model's `level`."""
        return super().predict(X, level if fidelity is None else fidelity, observation_noise)

    def predict_derivative(
        self, X: ArrayLike, input: int | str, level: Label | None = None
    ) -> Pair:
        return Slopes.of(self, self._at_source(X, level), input).physical(self._outcome)

    def _build_process(self) -> Process:
        return self._joint_process

    def _query(self, X: Tensor) -> Tensor:
        return with_source(X, X.shape[-1], self._index)

    def _noise_at(self, X: Tensor) -> Tensor:
        return self._noisy._noise_at(X)

    def _at_source(self, X: ArrayLike, source: Label | None, *name: str) -> Tensor:
        return self._model._at_source(X, source, *name)
