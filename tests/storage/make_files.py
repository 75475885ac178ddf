"""Write the files of the current format version, and the answers that they must always give.

Run `python -m tests.storage.make_files`. It adds missing files, and never replaces one.
"""

import json
from pathlib import Path

import torch

from mfgp_torch import save
from mfgp_torch.storage.file import VERSION
from tests.storage import defaults, studies
from tests.storage.examples import BUILDERS, MODELS, answers, fitted, new_rows, solution


def write_answers(path, parts):
    path.with_suffix(".json").write_text(json.dumps(defaults.as_lists(parts)) + "\n")


def write_examples(folder):
    for name in BUILDERS:
        path = folder / f"{name}.pt"
        if path.exists():
            continue
        obj = fitted(name)
        if name in (*MODELS, "Solution"):
            X, y = new_rows(obj)
            obj = obj.condition_on_observations(X[:1], y[:1], y.new_full((1, 1), 0.02))
        save(obj, path)
        write_answers(path, answers(obj))


def write_defaults(folder):
    for name in (*defaults.UNFITTED, "CoKriging-changed", "Solution", "checkpoint"):
        path = folder / f"{name}.pt"
        if path.exists():
            continue
        if name == "checkpoint":
            obj = defaults.interrupted_learner(path)
        else:
            obj = solution() if name == "Solution" else defaults.fitted(name)
            save(obj, path)
            torch.save(dict(obj.state_dict()), path.with_suffix(".state"))
        write_answers(path, defaults.answers(obj, name))


def write_studies(folder):
    for name, build in studies.STUDIES.items():
        path = folder / f"{name}.pt"
        if not path.exists():
            learner = build()
            save(learner, path)
            write_answers(path, studies.answers(learner))


def main():
    folder = Path(__file__).parent / f"version{VERSION}"
    for part in "defaults", "studies":
        (folder / part).mkdir(parents=True, exist_ok=True)
    write_examples(folder)
    write_defaults(folder / "defaults")
    write_studies(folder / "studies")


if __name__ == "__main__":
    main()
