"""A folder of finished runs, which survives a job that is killed at any moment."""

import os
import uuid
from pathlib import Path

import numpy as np

from mfgp_torch.errors import InputError

Folder = str | os.PathLike[str]


class RunCache:
    """Holds `samples.npy`, and `run-<row>.npy` for each finished row of it."""

    def __init__(self, folder: Folder, samples: np.ndarray) -> None:
        self.folder = Path(folder)
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"cache is the file {self.folder}; pass a folder, new or existing.")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "samples.npy"
        if not manifest.exists() and not any(self.folder.glob("run-*.npy")):
            _write(manifest, samples)
            return
        stored = _read(manifest)
        if stored is None:
            difference = "its samples.npy is missing or damaged"
        elif stored.shape != samples.shape:
            difference = f"they had shape {stored.shape}, not {samples.shape}"
        elif (stored != samples).any():
            difference = f"row {np.argwhere(stored != samples)[0, 0]} differs"
        else:
            return
        raise InputError(
            f"The cache {self.folder} was made for other samples ({difference}); pass the same "
            "samples, or another folder."
        )

    def load(self, row: int) -> np.ndarray | None:
        """Return a finished run, or None if it is absent or damaged."""
        return _read(self._path(row))

    def store(self, row: int, values: np.ndarray) -> None:
        _write(self._path(row), values)

    def discard(self, row: int) -> None:
        self._path(row).unlink(missing_ok=True)

    def _path(self, row: int) -> Path:
        return self.folder / f"run-{row:06d}.npy"


def _read(path: Path) -> np.ndarray | None:
    try:
        return np.load(path, allow_pickle=False)
    except (FileNotFoundError, EOFError, ValueError):
        return None


def _write(path: Path, values: np.ndarray) -> None:
    """Write under another name and rename, so that `path` is either whole or absent."""
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(partial, "wb") as file:
            np.save(file, values, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
