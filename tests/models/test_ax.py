"""Ax's `Client`, with a model of this package in place of the stock one."""

import subprocess
import sys

import pytest
import torch
from botorch.acquisition import qMultiFidelityMaxValueEntropy
from gpytorch.kernels import MaternKernel

import mfgp_torch as mf
from tests.models.builders import points, quick_only, simulator, truth

pytest.importorskip("ax")

from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators, MBM_X_trans
from ax.api.client import Client
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.kernels import ScaleMaternKernel
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

TABLE_MODELS = [
    "Kriging",
    "CoKriging",
    "SparseCoKriging",
    "BlackboxCoKriging",
    "ContinuousCoKriging",
    "WeightedSumFusion",
    "IndependentDiscrepancyFusion",
    "CommonCorrelationFusion",
]
X = points(20, 3)


def client(kind, counts=(12, 8), levels=(0, 1), metrics=1, physical=False, **config):
    """The level comes first, and the second input is in other units."""
    choice = {"is_fidelity": True, "target_value": levels[-1]} if metrics == 1 else {}
    kinds = {int: ParameterType.INT, float: ParameterType.FLOAT, str: ParameterType.STRING}
    parameters = [
        ChoiceParameter(
            "level",
            kinds[type(levels[0])],
            list(levels),
            True,
            sort_values=not isinstance(levels[0], str),
            **choice,
        ),
        RangeParameter("a", ParameterType.FLOAT, 0, 1),
        RangeParameter("b", ParameterType.FLOAT, 0, 50),
    ]
    result = Client(random_seed=0)
    result.set_experiment(Experiment(SearchSpace(parameters), name="study"))
    options = {"surrogate_spec": SurrogateSpec([ModelConfig(botorch_model_class=kind, **config)])}
    options |= {"transforms": MBM_X_trans} if physical else {}
    if metrics == 1:
        result.configure_optimization(objective="y")
        options["botorch_acqf_class"] = qMultiFidelityMaxValueEntropy
        options["botorch_acqf_options"] = {"candidate_size": 16, "num_fantasies": 2}
    else:
        result.configure_optimization(objective="y, -z", outcome_constraints=["w <= 0.6"])
    quick = {"optimizer_kwargs": {"num_restarts": 1, "raw_samples": 16, "options": {"maxiter": 2}}}
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, options, {"model_gen_options": quick})
    result.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("model", [spec])]))
    for source, rows in enumerate([X[: counts[0]], X[20 - counts[1] :]]):
        for x in rows:
            y = truth(x) if source else simulator(x, 0)
            trial = result.attach_trial(
                {"a": float(x[0]), "b": 50 * float(x[1]), "level": levels[source]}
            )
            values = {"y": float(y), "z": float(x[1]), "w": float(x[0])}
            result.complete_trial(trial, dict(list(values.items())[:metrics]))
    return result


def error(study, level=1):
    test = points(20, 9)
    found = study.predict([{"a": a, "b": 50 * b, "level": level} for a, b in test.tolist()])
    return mf.metrics.rrms(torch.tensor([each["y"][0] for each in found]), truth(test))


@pytest.mark.parametrize("name", quick_only(["CoKriging", "BlackboxCoKriging"], TABLE_MODELS))
def test_every_table_model_proposes_predicts_and_is_saved(name, tmp_path):
    options = {}
    if name == "BlackboxCoKriging":
        options["low_fidelity"] = lambda x: simulator(x / x.new_tensor([1, 50]), 0)
        with pytest.raises(mf.InputError, match="physical units"):
            client(mf.BlackboxCoKriging, model_options=options).get_next_trials(1)
    study = client(getattr(mf, name), physical=bool(options), model_options=options)
    (trial,) = study.get_next_trials(1).values()
    assert trial["level"] in (0, 1) and error(study) < 0.4
    if options:
        return  # JSON cannot hold the function.
    study.save_to_json_file(str(tmp_path / "study.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "study.json"))
    spec = (
        loaded._generation_strategy._nodes[0].generator_specs[0].generator_kwargs["surrogate_spec"]
    )
    assert spec.model_configs[0].botorch_model_class is getattr(mf, name)


@pytest.mark.parametrize("kernel", [MaternKernel, ScaleMaternKernel])
def test_a_kernel_class_reaches_the_model(kernel):
    study = client(mf.CoKriging, levels=("coarse", "fine"), covar_module_class=kernel)
    study.get_next_trials(1)
    model = study._generation_strategy.adapter.generator.surrogate.model
    assert sum(isinstance(each, kernel) for each in model.modules()) == 2
    assert error(study, "fine") < 0.5


@pytest.mark.filterwarnings("ignore:The points of source")
@pytest.mark.parametrize("counts", [(12, 0), (0, 8), (12, 1)])
def test_trials_may_all_be_of_one_level_and_are_cross_validated(counts):
    study = client(mf.CoKriging, counts)
    assert len(study.get_next_trials(1)) == 1
    results = cross_validate(study._generation_strategy.adapter)
    seen, predicted = torch.tensor(
        [[r.observed.data.means[0], r.predicted.means[0]] for r in results]
    ).T
    assert len(results) == sum(counts) and mf.metrics.rrms(predicted, seen) < 0.8


def test_other_fidelity_values_need_the_continuous_model():
    with pytest.raises(mf.InputError, match="ContinuousCoKriging"):
        client(mf.CoKriging, levels=(0.5, 1.0)).get_next_trials(1)
    study = client(mf.ContinuousCoKriging, levels=(0.5, 1.0))
    study.get_next_trials(1)
    assert error(study, 1.0) < 0.4


@pytest.mark.filterwarnings("ignore:Encountered a `MultiObjective` without objective thresholds")
@pytest.mark.filterwarnings("ignore:To copy construct from a tensor:UserWarning")
@pytest.mark.filterwarnings("ignore:Negative variance values")  # any below 1e-10
def test_several_metrics_and_parallel_trials():
    options = {"fidelity_feature": 0, "num_sources": 2}
    study = client(mf.CoKriging, metrics=3, model_options=options)
    trials = study.get_next_trials(2, fixed_parameters={"level": 1})
    trials |= study.get_next_trials(1, fixed_parameters={"level": 1})
    chosen = torch.tensor([[t["a"], t["b"] / 50] for t in trials.values()])
    assert torch.pdist(chosen).min() > 0.01 and chosen[:, 0].max() < 0.65 and error(study) < 0.4


@pytest.mark.filterwarnings("ignore:Encountered a `MultiObjective` without objective thresholds")
def test_the_level_may_be_given_by_name():
    options = {"fidelity_feature": "level", "num_sources": 2, "average": False}
    study = client(mf.CoKriging, metrics=3, model_options=options)
    (spec,) = study._generation_strategy._nodes[0].generator_specs
    spec.fit(study._experiment)
    assert spec.fitted_adapter.generator.surrogate.model.models[0].fidelity_feature == 0


@pytest.mark.statistical
@pytest.mark.parametrize(
    "first", ["import ax", "import mfgp_torch; assert 'ax' not in sys.modules"]
)
def test_ax_knows_the_models_whichever_is_imported_first(first):
    code = (
        f"import sys; {first}; import mfgp_torch as mf;"
        "from ax.storage.botorch_modular_registry import MODEL_REGISTRY as known;"
        f"assert all(getattr(mf, name) in known for name in {TABLE_MODELS})"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "moved",
    [
        RangeParameter("b", ParameterType.FLOAT, 1, 50, log_scale=True),
        RangeParameter("b", ParameterType.FLOAT, 0.1, 0.9, logit_scale=True),
    ],
)
def test_a_blackbox_never_gets_a_parameter_on_another_scale(moved):
    seen, level = [], ChoiceParameter("level", ParameterType.INT, [0, 1], True, sort_values=True)
    options = {"fidelity_feature": "level", "low_fidelity": seen.append}
    spec = SurrogateSpec([ModelConfig(mf.BlackboxCoKriging, model_options=options)])
    study = Client()
    study.set_experiment(Experiment(SearchSpace([moved, level]), name="study"))
    study.configure_optimization(objective="y")
    for k in range(4):
        trial = study.attach_trial({"b": moved.lower * (k + 1), "level": k % 2})
        study.complete_trial(trial, {"y": float(k)})
    with pytest.raises(mf.InputError, match=r"\['b'\] on another scale"):
        Generators.BOTORCH_MODULAR(
            experiment=study._experiment, surrogate_spec=spec, transforms=MBM_X_trans
        )
    assert not seen
