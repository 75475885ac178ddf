"""Files of every earlier release still open, and give the answers that they gave then.

If this fails, change the reader and not the files.
"""

import json
from pathlib import Path

import pytest

from mfgp_torch import load
from mfgp_torch.storage.file import VERSION
from tests.storage.examples import BUILDERS, answers, code_for

FILES = sorted(Path(__file__).parent.glob("version*/*.pt"))


def test_every_example_has_a_file():
    assert {path.stem for path in FILES if path.parent.name == f"version{VERSION}"} == set(BUILDERS)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_old_file(path):
    found = answers(load(path, **code_for(path.stem)))
    for part, expected in zip(
        found, json.loads(path.with_suffix(".json").read_text()), strict=True
    ):
        assert part.flatten().tolist() == pytest.approx(expected, rel=1e-5, abs=1e-7)
