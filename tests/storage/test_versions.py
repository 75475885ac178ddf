"""Files of every earlier release still open, and give the answers that they gave then.

If this fails, change the reader and not the files.
"""

import json
from pathlib import Path

import pytest
import torch

from mfgp_torch import load
from mfgp_torch.storage.file import VERSION
from tests.storage import defaults, studies
from tests.storage.examples import BUILDERS, answers, code_for, solution

FILES = sorted(Path(__file__).parent.glob("version*/*.pt"))
DEFAULTS = sorted(Path(__file__).parent.glob("version*/defaults/*.pt"))
STUDIES = sorted(Path(__file__).parent.glob("version*/studies/*.pt"))
STATES = sorted(Path(__file__).parent.glob("version*/defaults/*.state"))


def name_of(path):
    return f"{path.parents[1].name}-{path.stem}"


def test_every_example_has_a_file():
    assert {path.stem for path in FILES if path.parent.name == f"version{VERSION}"} == set(BUILDERS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_old_file(path):
    found = answers(load(path, **code_for(path.stem)))
    for part, expected in zip(
        found, json.loads(path.with_suffix(".json").read_text()), strict=True
    ):
        assert part.flatten().tolist() == pytest.approx(expected, rel=1e-5, abs=1e-7)


def assert_answers(obj, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    # These two are nearly singular: the code that saved them rounds as differently by processor.
    slack = 4 if path.stem in ("CoKriging-straight", "CoKriging-squared") else 1
    for part, numbers in zip(defaults.answers(obj, path.stem), expected, strict=True):
        # The size of rounding error is that of the largest entry, as in a covariance matrix.
        # A blackbox's variance at its own level is nothing but rounding error, of about 1e-14.
        floor = max(1e-6 * max(map(abs, numbers)), 1e-12)
        if name_of(path) == "version3-CoKriging-straight":  # whose variances are mostly rounding
            floor = max(floor, 1e-6)
        assert part.flatten().tolist() == pytest.approx(
            numbers, rel=slack * 1e-4, abs=slack * floor
        )


@pytest.mark.parametrize("file", DEFAULTS, ids=name_of)
def test_default_fit_inside_and_outside_its_data(file, reloaded):
    code = defaults.code_for(file.stem)
    obj = load(file, **code)
    assert_answers(obj, file)
    assert_answers(reloaded(obj, **code), file)


def test_each_file_is_of_its_folders_version():
    for file in (*FILES, *DEFAULTS, *STUDIES):
        assert f"version{torch.load(file)['version']}" in file.parts


@pytest.mark.parametrize("path", STATES, ids=name_of)
def test_state_dict_in_a_new_model(path):
    name = path.stem.replace("changed", "squared")
    model = solution() if name == "Solution" else defaults.UNFITTED[name]()
    model.load_state_dict(torch.load(path, weights_only=True))
    assert_answers(model, path)


@pytest.mark.parametrize("path", [p for p in DEFAULTS if p.stem == "checkpoint"], ids=name_of)
def test_checkpoint_goes_on_with_its_batch(path):
    learner, asked = load(path), []
    (first,) = learner.history
    learner.run(lambda X: asked.append(X) or defaults.measure(X), 2, 2)
    assert learner.history[0].X.equal(first.X) and len(learner.history) > 1
    assert learner.history[1].X.equal(asked[0])


def test_every_study_has_a_checkpoint():
    current = {path.stem for path in STUDIES if f"version{VERSION}" in path.parts}
    assert current == set(studies.STUDIES)


@pytest.mark.parametrize("path", STUDIES, ids=name_of)
def test_study_keeps_its_runs_and_its_settings_and_goes_on(path):
    learner = load(path, **studies.CODE.get(path.stem, {}))
    expected = json.loads(path.with_suffix(".json").read_text())
    assert defaults.as_lists(studies.answers(learner)) == expected
    saved, new = learner.policy.settings, studies.STUDIES[path.stem]().policy.settings
    assert {name: repr(saved[name]) for name in new} == {name: repr(new[name]) for name in new}
    asked = learner.columns.read(learner.ask())
    assert learner.policy.domain.contains(asked[:, : len(learner.policy.inputs)])
