"""Write the files of the current format version, and the answers that they must always give.

Run `python -m tests.storage.make_files`. It adds missing files, and never replaces one.
"""

import json
from pathlib import Path

from mfgp_torch import save
from mfgp_torch.storage.file import VERSION
from tests.storage.examples import BUILDERS, MODELS, answers, fitted, new_rows


def main():
    folder = Path(__file__).parent / f"version{VERSION}"
    folder.mkdir(exist_ok=True)
    for name in BUILDERS:
        path = folder / f"{name}.pt"
        if path.exists():
            continue
        obj = fitted(name)
        if name in (*MODELS, "Solution"):
            X, y = new_rows(obj)
            obj = obj.condition_on_observations(X[:1], y[:1], y.new_full((1, 1), 0.02))
        save(obj, path)
        expected = [part.flatten().tolist() for part in answers(obj)]
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
