"""The file: plain data under a format version and a checksum, written whole or not at all."""

import hashlib
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mfgp_torch.errors import InputError

FORMAT = "mfgp_torch"
VERSION = 3

PathLike = str | os.PathLike[str]

_ZIP_SIGNATURE = b"PK\x03\x04"


def checksum(content: object) -> str:
    """The SHA-256 of plain data. `torch.load` alone accepts a tensor with damaged bytes."""
    digest = hashlib.sha256()

    def visit(value: object) -> None:
        if isinstance(value, Tensor):
            array = value.contiguous().numpy()
            digest.update(f"{array.dtype.name}{list(array.shape)};".encode())
            digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
        elif isinstance(value, dict):
            digest.update(b"dict;")
            visit([list(item) for item in value.items()])
        elif isinstance(value, list):
            digest.update(f"list{len(value)};".encode())
            for item in value:
                visit(item)
        else:
            digest.update(f"{value!a};".encode())

    visit(content)
    return digest.hexdigest()


def write(content: object, path: PathLike) -> None:
    """Write under another name and rename, so that `path` is never seen half written."""
    # Through a link to its target, or the rename would replace the link.
    target = Path(os.path.realpath(_checked(path)))
    if not target.parent.is_dir():
        raise InputError(f"path is {path}, but its folder does not exist; create it first.")
    file = {"format": FORMAT, "version": VERSION, "sha256": checksum(content), "content": content}
    prefix = f".{target.name[:40]}."
    _remove_leftovers(target.parent, prefix)
    partial = target.with_name(f"{prefix}{os.getpid()}.{uuid.uuid4().hex}.tmp")
    try:
        with open(partial, "xb") as stream:
            if target.exists():
                shutil.copymode(target, partial)
            torch.save(file, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except RuntimeError as error:
        # torch reports a full disk as a failed assertion of its own.
        raise error.__context__ if isinstance(error.__context__, OSError) else error from None
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(target.parent)


def read(path: PathLike) -> Any:
    """Return the checked content of a file, on the CPU."""
    foreign = f"{path} was not written by mfgp_torch.save"
    damaged = "is truncated or damaged; restore it from a copy."
    with open(_checked(path), "rb") as stream:
        if not _ZIP_SIGNATURE.startswith(stream.read(len(_ZIP_SIGNATURE))):
            raise InputError(f"{foreign}; pass a file that was.")
        stream.seek(0)
        try:
            file = torch.load(stream, map_location="cpu", weights_only=True, mmap=False)
        except MemoryError:
            raise
        except Exception:
            # Not chained: torch's message advises loading the file without protection.
            raise InputError(f"{foreign}, or it {damaged}") from None
    if not isinstance(file, dict) or not isinstance(name := file.get("format"), str):
        name = None
    if name != FORMAT:
        raise InputError(f"{foreign}; pass a file that was.")
    version = file.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the version {VERSION} that this "
            "release reads; upgrade mfgp_torch."
        )
    try:
        whole = version in range(1, VERSION + 1) and checksum(file["content"]) == file["sha256"]
    except (KeyError, RuntimeError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{path} {damaged}")
    return file["content"]


def _checked(path: PathLike) -> PathLike:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass the name of a file.")
    if not os.fspath(path) or (os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"path is {str(path)!r}, which is not a file; pass the name of one.")
    return path


def _remove_leftovers(folder: Path, prefix: str) -> None:
    """Delete the partial files of processes that were killed while saving to this path."""
    if os.name != "posix":  # Only there is signal 0 a harmless question.
        return
    pattern = re.compile(re.escape(prefix) + r"(\d{1,9})\.[0-9a-f]{32}\.tmp")
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(folder))):
            try:
                os.kill(int(match[1]), 0)
            except ProcessLookupError:
                (folder / match[0]).unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the systems that can sync a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
