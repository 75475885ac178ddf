"""A constructor's call with several outputs or a batch becomes one call for each of them.

So each part is an instance of the class that was called, and a subclass's constructor sees the
rows of one output, whatever it does with them.
"""

from inspect import Parameter, signature
from typing import NamedTuple

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.models import ExactGP
from torch.nn import Module

from mfgp_torch.data.arrays import ArrayLike, as_tensor
from mfgp_torch.data.columns import Columns
from mfgp_torch.data.dataset import Dataset, read_dataset
from mfgp_torch.data.tables import output_columns
from mfgp_torch.errors import InputError, one_of
from mfgp_torch.models.batch import ModelBatch
from mfgp_torch.models.components import NEEDS_INDEPENDENT, PrincipalComponents
from mfgp_torch.models.correlated import CorrelatedOutputs
from mfgp_torch.models.outlier_words import renumbered
from mfgp_torch.models.outputs import MultiOutput
from mfgp_torch.models.transforms import check_transform, of_output
from mfgp_torch.recipes.cokriging import OneOutput
from mfgp_torch.records import Record
from mfgp_torch.snapshot import snapshot

_ONE_FOR_EACH = ("outcome_transform", "low_fidelity", "ensemble")
_OWN_INPUTS = ("ensemble", "low_fidelity", "train_dY")


class Call(NamedTuple):
    """A class and its arguments by name."""

    kind: type[ExactGP]
    arguments: Record
    positional: list[str]

    @classmethod
    def of(cls, kind: type[ExactGP], args: tuple, kwargs: Record) -> "Call":
        names = _positional_names(kind)[: len(args)]
        # A subclass may have other names for its points and values.
        if len(names) > 1 and "train_Y" not in names and all(hasattr(a, "shape") for a in args[:2]):
            names[:2] = "train_X", "train_Y"
        return cls(kind, dict(zip(names, args, strict=False)) | kwargs, names)

    def build(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None, options: Record) -> ExactGP:
        own = options | {"train_X": X, "train_Y": Y}
        if "train_Yvar" in own:
            own["train_Yvar"] = Yvar
        return self.kind(*[own.pop(name) for name in self.positional], **own)

    def read(self, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None) -> Dataset:
        """The rows, with the columns that the constructor would find in them."""
        given, marked, source = self.arguments, Columns.marked(X), None
        if marked and marked.source is not None and self.kind._fidelity == "sources":
            source = given.get("fidelity_feature", marked.source)
        elif self.kind._fidelity == "sources" and self.takes("fidelity_feature"):
            source = given.get("fidelity_feature", -1)
        return read_dataset(X, Y, Yvar, given.get("cat_dims"), source, given.get("num_sources"))

    def takes(self, name: str) -> bool:
        parameters = signature(self.kind.__init__).parameters
        return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def sources(self, whole: Dataset, X: torch.Tensor) -> Record:
        """The number of sources, as an argument for a part at `X` that lacks one."""
        column = whole.columns.source
        lacks = column is not None and len(X[..., column].unique()) < whole.num_sources
        return {"num_sources": whole.num_sources} if lacks and self.takes("num_sources") else {}


def several(kind: type[ExactGP], args: tuple, kwargs: Record) -> Module | None:
    """The model of several outputs or of a batch; None if the call is for one model."""
    call = Call.of(kind, args, kwargs)
    X, Y, Yvar = (call.arguments.get(name) for name in ("train_X", "train_Y", "train_Yvar"))
    methods = {"independent": _independent, "components": _components, "correlated": _correlated}
    method = one_of(call.arguments.get("multi_output", "independent"), "multi_output", methods)
    if X is None or Y is None or len(args) > len(call.positional):
        return None
    if getattr(X, "ndim", 2) > 2:
        return _batch(call, X, Y, Yvar)
    return methods[method](call, X, Y, Yvar) if len(output_columns(Y)) > 1 else None


def _batch(call: Call, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None) -> ModelBatch:
    if len(Y) != len(X):
        raise InputError(f"train_X holds {len(X)} data sets and train_Y {len(Y)}.")
    # A fold may lack a source or a category that the others have.
    points = X.reshape(-1, X.shape[-1])
    whole, models = call.read(points, as_tensor(Y, "train_Y").reshape(len(points), -1), None), []
    for k, x in enumerate(as_tensor(X, "train_X")):
        options = {name: _share(each, k, len(X)) for name, each in call.arguments.items()}
        if options.get("train_dY") is not None:
            options["train_dY"] = call.arguments["train_dY"][k]
        known, options = None if Yvar is None else Yvar[k], options | call.sources(whole, x)
        models.append(call.build(whole.columns.mark(x) if x.ndim == 2 else x, Y[k], known, options))
    return ModelBatch(models)


def _independent(call: Call, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None) -> MultiOutput:
    whole, models = call.read(X, Y, Yvar).with_gradients(call.arguments.get("train_dY")), []
    for k, output in enumerate(whole.outputs):
        if not len(part := whole.output(k)):
            raise InputError(f"The output {output.name or k!r} has no values.")
        count = len(whole.outputs)
        options = {name: _for_output(name, each, k, count) for name, each in call.arguments.items()}
        options |= {"train_dY": part.dY} if "train_dY" in options else {}
        rows = part.columns.mark(part.X), part.outputs.mark(part.y), part.noise
        model = call.build(*rows, options | call.sources(whole, part.X))
        models.append(renumbered(model, part.numbers))
    return MultiOutput(*models)


def _correlated(call: Call, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None) -> Module:
    if any(call.arguments.get(name) is not None for name in _OWN_INPUTS):
        raise InputError("Gradients, an ensemble or a blackbox needs independent outputs.")
    whole = call.read(X, Y, Yvar)
    return CorrelatedOutputs(_independent(call, X, Y, Yvar), whole.X, whole.Y)


def _components(call: Call, X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike | None) -> Module:
    if Yvar is not None or any(call.arguments.get(name) is not None for name in _OWN_INPUTS):
        raise InputError(NEEDS_INDEPENDENT)
    options = {name: _share(each, 0, 0) for name, each in call.arguments.items()}
    check_transform("outcome_transform", transform := options.get("outcome_transform"))
    options |= {} if transform is None else {"outcome_transform": None}

    def build(first: Dataset) -> ExactGP:
        return call.build(first.columns.mark(first.X.clone()), first.y, None, options)

    return PrincipalComponents.of(call.read(X, Y, None), transform, build)


def _for_output(name: str, option: ArrayLike, index: int, count: int) -> object:
    if name not in _ONE_FOR_EACH or option is None:
        return _share(option, index, count)
    if isinstance(option, list):
        if len(option) != count:
            raise InputError(f"{name} lists {len(option)}; pass one for each of {count} outputs.")
        return option[index]
    if name == "low_fidelity":
        return OneOutput(option, index)
    return of_output(option, index, count) if isinstance(option, OutcomeTransform) else option


def _share(option: ArrayLike, index: int, count: int) -> ArrayLike:
    """An argument with modules of its own, cut down to one model's share of a batch of `count`."""
    if type(option) in (list, tuple):
        return type(option)(_share(each, index, count) for each in option)
    if not isinstance(option, Module):
        return option
    own = snapshot(option, trainable=True)
    for module in own.modules():
        shapes = [k for k, v in vars(module).items() if k.endswith("batch_shape") and v == (count,)]
        vars(module).update(dict.fromkeys(shapes, torch.Size()))
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        for name, tensor in tensors if shapes else ():
            if tensor.shape[:1] == (count,) and name not in ("indices", "active_dims"):
                part = tensor.detach()[index].clone()
                if isinstance(tensor, torch.nn.Parameter):
                    part = torch.nn.Parameter(part, tensor.requires_grad)
                setattr(module, name, part)
    return own


def _positional_names(kind: type) -> list[str]:
    """Those of a constructor, followed by its parent's if it passes `*args` on."""
    names: list[str] = []
    for own in (vars(cls)["__init__"] for cls in kind.__mro__ if "__init__" in vars(cls)):
        parameters = list(signature(own).parameters.values())[1:]
        names += [
            p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in names
        ]
        if not any(p.kind is Parameter.VAR_POSITIONAL for p in parameters):
            break
    return names
