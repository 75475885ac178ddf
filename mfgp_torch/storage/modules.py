"""The kernels, means, constraints and priors that a file can rebuild, and those it cannot."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import constraints, kernels, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor
from torch.nn import Module

from mfgp_torch import kernels as own
from mfgp_torch.errors import InputError, warn
from mfgp_torch.kernels import gibbs
from mfgp_torch.kernels.two_scale import TwoScaleKernel
from mfgp_torch.means import EnsembleMean
from mfgp_torch.records import NOTHING, Paths, Record, get_fields, set_fields


class _Stock(NamedTuple):
    """A class, the attributes that are its arguments, and any state beyond its own parameters."""

    cls: type
    arguments: tuple[str, ...] = ()
    state: Paths = NOTHING


_BOX = {"centre": "box.centre", "radius": "box.radius", "is_set": "box.is_set"}
_SLOPE_BOX = {"centre": "box.centre", "span": "box.span"}
_SOURCES = {"log_scales": "sources.raw_scale", "log_correlations": "sources.raw_correlation"}

STOCK = {
    "RBFKernel": _Stock(kernels.RBFKernel),
    "MaternKernel": _Stock(kernels.MaternKernel, ("nu",)),
    "PeriodicKernel": _Stock(kernels.PeriodicKernel),
    "RQKernel": _Stock(kernels.RQKernel),
    "LinearKernel": _Stock(kernels.LinearKernel),
    "PolynomialKernel": _Stock(kernels.PolynomialKernel, ("power",)),
    "PiecewisePolynomialKernel": _Stock(kernels.PiecewisePolynomialKernel, ("q",)),
    "CosineKernel": _Stock(kernels.CosineKernel),
    "ConstantKernel": _Stock(kernels.ConstantKernel),
    "SpectralMixtureKernel": _Stock(kernels.SpectralMixtureKernel, ("num_mixtures",)),
    "ScaleKernel": _Stock(kernels.ScaleKernel, ("base_kernel",)),
    "AdditiveKernel": _Stock(kernels.AdditiveKernel, ("kernels",)),
    "ProductKernel": _Stock(kernels.ProductKernel, ("kernels",)),
    "BlendKernel": _Stock(own.BlendKernel, ("coordinates",)),
    "TwoScaleKernel": _Stock(TwoScaleKernel, ("coordinates",)),
    "Matern72Kernel": _Stock(gibbs.Matern72Kernel),
    "GibbsKernel": _Stock(gibbs.GibbsKernel, ("nu", "degree"), _BOX),
    "AmplitudeKernel": _Stock(gibbs.AmplitudeKernel, ("base_kernel", "degree"), _BOX),
    "EnsembleKernel": _Stock(own.EnsembleKernel, ("ensemble",)),
    "NystromKernel": _Stock(
        own.NystromKernel, ("base_kernel", "inducing_points", "correct_variance")
    ),
    "AR1Kernel": _Stock(own.AR1Kernel, ("kernels", "fidelity_feature")),
    "CSCKernel": _Stock(own.CSCKernel, ("kernels", "num_sources", "fidelity_feature"), _SOURCES),
    "ZeroMean": _Stock(means.ZeroMean),
    "ConstantMean": _Stock(means.ConstantMean),
    "LinearMean": _Stock(means.LinearMean),
    "EnsembleMean": _Stock(EnsembleMean, ("ensemble",)),
}
_PRIORS = {
    "NormalPrior": _Stock(priors.NormalPrior, ("loc", "scale")),
    "LogNormalPrior": _Stock(priors.LogNormalPrior, ("loc", "scale")),
    "HalfNormalPrior": _Stock(priors.HalfNormalPrior, ("scale",)),
    "HalfCauchyPrior": _Stock(priors.HalfCauchyPrior, ("scale",)),
    "GammaPrior": _Stock(priors.GammaPrior, ("concentration", "rate")),
    "UniformPrior": _Stock(priors.UniformPrior, ("low", "high")),
    "SmoothedBoxPrior": _Stock(priors.SmoothedBoxPrior, ("a", "b", "sigma")),
}
# Each with placeholder bounds: the constructors would round the real ones to float32.
_CONSTRAINTS = {
    "Interval": partial(constraints.Interval, 0.0, 1.0),
    "GreaterThan": partial(constraints.GreaterThan, 0.0),
    "LessThan": partial(constraints.LessThan, 0.0),
    "Positive": partial(constraints.Positive),
}
_TRANSFORMS = {
    "softplus": (torch.nn.functional.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "exp": (torch.exp, torch.log),
    "none": (None, None),
}
_KERNEL = {"ard_num_dims": "ard_num_dims", "active_dims": "active_dims"}


def describe(module: Any) -> Record | None:
    """The record of a stock kernel or mean; None if any of its own behaviour is a user's code."""
    name = next((name for name, stock in STOCK.items() if stock.cls is type(module)), None)
    if name is None or "forward" in vars(module) or getattr(module, "batch_shape", None):
        return None
    limits = {key: _describe_constraint(each) for key, each in _constraints(module).items()}
    beliefs = {key: _describe_prior(module, key) for key in module._priors}
    if None in limits.values() or None in beliefs.values():
        return None
    return {
        "class": name,
        "arguments": {argument: getattr(module, argument) for argument in STOCK[name].arguments},
        "parameters": dict(module.named_parameters(recurse=False)),
        "state": get_fields(module, _state_paths(module, STOCK[name])),
        "constraints": limits,
        "priors": beliefs,
    }


def build(record: Record) -> Module:
    """Invert `describe`."""
    stock, parameters = STOCK[record["class"]], record["parameters"]
    module = _construct(
        stock, {name: record["arguments"].get(name) for name in stock.arguments}, record
    )
    for name, parameter in parameters.items():
        module.register_parameter(name, parameter)
    set_fields(module, _state_paths(module, stock), record["state"])
    for name, constraint in record["constraints"].items():
        module.register_constraint(name, _build_constraint(constraint))
    for name, prior in record["priors"].items():
        target = prior["on"]
        if not _is_hyperparameter(module, target):
            raise ValueError(f"a prior is on {target!r}, which is not a hyperparameter")
        family = _PRIORS[prior["family"]]
        built = family.cls(*(prior[argument] for argument in family.arguments)).double()
        module.register_prior(name, built, partial(_get, target), partial(_set, target))
    return module


def describe_custom(module: Module) -> Record:
    """The numbers in a user's module. Constraints count, since a model may have replaced them."""
    limits = {
        f"{path}.{name}".lstrip("."): _describe_constraint(constraint)
        for path, owner in module.named_modules()
        for name, constraint in _constraints(owner).items()
    }
    return {
        "state": dict(module.state_dict(keep_vars=True)),
        "settings": _settings(module),
        "constraints": {path: record for path, record in limits.items() if record is not None},
    }


def build_custom(record: Record, template: Module, device: torch.device) -> Module:
    """A copy of `template` that holds the recorded numbers."""
    module = copy.deepcopy(template).to(device, torch.float64)
    try:
        for path, constraint in record["constraints"].items():
            owner, _, name = path.rpartition(".")
            gpytorch.Module.register_constraint(
                module.get_submodule(owner), name, _build_constraint(constraint)
            )
        module.load_state_dict(record["state"])
    except (AttributeError, RuntimeError) as error:
        raise InputError(
            f"The {record['type']} in {record['keyword']} differs from the saved one; build it "
            f"with the same arguments as before. {error}"
        ) from error
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(record["state"][name].requires_grad)
    for name, value in _settings(module).items():
        # Only a warning: the attribute may be a counter or a cache.
        if (saved := record["settings"].get(name, value)) != value:
            warn(
                f"The {record['type']} in {record['keyword']} has {name}={value!r}, but the saved "
                f"one had {saved!r}; build it with the same arguments as before."
            )
    return module


def _settings(module: Module) -> dict[str, Any]:
    """The plain public attributes, which no `state_dict` holds."""
    return {
        f"{path}.{name}".lstrip("."): value
        for path, owner in module.named_modules()
        for name, value in vars(owner).items()
        if isinstance(value, int | float | str) and name[0] != "_" and name != "training"
    }


def _construct(stock: _Stock, arguments: dict[str, Any], record: Record) -> Any:
    """An instance of the right structure; `build` replaces its numbers."""
    cls, parameters = stock.cls, record["parameters"]
    if cls in (kernels.AdditiveKernel, kernels.ProductKernel):
        return cls(*arguments["kernels"])
    if cls is own.CSCKernel:
        (arguments["base_kernel"],) = arguments.pop("kernels")
    if cls is own.AR1Kernel and "rho_slope" in parameters:
        arguments["linear_in"] = record["state"]["centre"].expand(2, -1)
    if cls is means.LinearMean:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            return cls(len(parameters["weights"]), bias="bias" in parameters)
    return cls(**arguments)


def _state_paths(module: Module, stock: _Stock) -> Paths:
    sloped = isinstance(module, own.AR1Kernel) and module.rho_slope is not None
    common = _KERNEL if isinstance(module, kernels.Kernel) else {}
    return {**common, **(_SLOPE_BOX if sloped else stock.state)}


def _constraints(module: Module) -> dict[str, Any]:
    names = {name: f"{name}_constraint" for name in module._parameters}
    return {name: module._modules[key] for name, key in names.items() if key in module._modules}


def _describe_constraint(constraint: Any) -> Record | None:
    forward = constraint._transform
    if type(forward) is torch.nn.Softplus and (forward.beta, forward.threshold) == (1, 20):
        forward = torch.nn.functional.softplus
    pair = forward, None if forward is None else constraint._inv_transform
    transform = next((name for name, known in _TRANSFORMS.items() if known == pair), None)
    kind = next(
        (name for name, make in _CONSTRAINTS.items() if make.func is type(constraint)), None
    )
    if kind is None or transform is None:
        return None
    bounds = {"lower": constraint.lower_bound, "upper": constraint.upper_bound}
    return {"kind": kind, "transform": transform, **bounds}


def _build_constraint(record: Record) -> Any:
    forward, inverse = _TRANSFORMS[record["transform"]]
    constraint = _CONSTRAINTS[record["kind"]](transform=forward, inv_transform=inverse)
    constraint.lower_bound, constraint.upper_bound = record["lower"], record["upper"]
    return constraint


def _describe_prior(module: Any, name: str) -> Record | None:
    prior, closure, _ = module._priors[name]
    family = next((key for key, stock in _PRIORS.items() if stock.cls is type(prior)), None)
    target = _target(name, closure)
    if family is None or prior._transform is not None or not _is_hyperparameter(module, target):
        return None
    arguments = {argument: getattr(prior, argument) for argument in _PRIORS[family].arguments}
    return {"family": family, "on": target, **arguments}


def _target(name: str, closure: Callable[..., Tensor]) -> str | None:
    """The attribute that a prior is on, unless a user's function computes it."""
    if isinstance(closure, partial):
        return closure.args[0] if closure.func is _get else None
    origin = getattr(closure, "__module__", None) or ""
    if origin == "gpytorch.module":
        # `register_prior` was given the attribute's name.
        return inspect.getclosurevars(closure).nonlocals.get("param")
    if origin.startswith(("gpytorch.", "mfgp_torch.")):
        return "constant" if name == "mean_prior" else name.removesuffix("_prior")
    return None


def _is_hyperparameter(module: Module, name: str | None) -> bool:
    return name in module._parameters or f"raw_{name}" in module._parameters


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: gpytorch.Module, value: Tensor) -> None:
    module.initialize(**{name: value})
