"""A folder of finished runs, which survives a job that is killed at any moment."""

import io
import os
import uuid
import zlib
from pathlib import Path

import numpy as np

from mfgp_torch.errors import InputError

Folder = str | os.PathLike[str]

_CHECKED_VERSION = (2, 0)
"""Files in this version of NumPy's format end in a CRC-32, which `numpy.load` ignores."""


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
        elif stored.shape[1:] != samples.shape[1:] or len(stored) > len(samples):
            difference = f"they had shape {stored.shape}, not {samples.shape}"
        elif (changed := stored != samples[: len(stored)]).any():
            difference = f"row {np.argwhere(changed)[0, 0]} differs"
        else:
            if len(samples) > len(stored):
                _write(manifest, samples)
            return
        raise InputError(
            f"The cache {self.folder} was made for other samples ({difference}); pass the same "
            "samples, with any new ones at the end, or another folder."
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


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "big")


def _read(path: Path) -> np.ndarray | None:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    # The header tells a file that has lost its checksum from one that never had any.
    checked = content.startswith(np.lib.format.magic(*_CHECKED_VERSION))
    if checked and _checksum(content[:-4]) != content[-4:]:
        return None
    stream = io.BytesIO(content[:-4] if checked else content)
    try:
        values = np.lib.format.read_array(stream, allow_pickle=False)
    except Exception:  # NumPy's parser has many ways to fail on a damaged header.
        return None
    return None if stream.read(1) else values


def _write(path: Path, values: np.ndarray) -> None:
    """Write under another name and rename, so that `path` is either whole or absent."""
    partial = path.with_name(f".{uuid.uuid4().hex}.tmp")
    stream = io.BytesIO()
    np.lib.format.write_array(stream, values, _CHECKED_VERSION, allow_pickle=False)
    try:
        with open(partial, "wb") as file:
            file.write(stream.getvalue() + _checksum(stream.getvalue()))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
