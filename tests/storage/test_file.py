"""Bad files give clear errors, and failed saves do no harm."""

import errno
import os
import pickle
import signal

import pytest
import torch

from mfgp_torch import InputError, load, save
from mfgp_torch.storage import file
from mfgp_torch.storage.file import VERSION
from tests.storage.examples import assert_same, fitted

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and processes")


@pytest.fixture
def saved(path):
    save(fitted("CoKriging"), path)
    return path.read_bytes()


def test_truncated(saved, path):
    for size in [0, 1, *range(4, len(saved), 211), len(saved) - 1]:
        path.write_bytes(saved[:size])
        with pytest.raises(InputError, match="truncated or damaged"):
            load(path)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_flipped_bit_is_refused_or_harmless(saved, path):
    refused, places = 0, range(0, len(saved), 101)
    for place in places:
        damaged = bytearray(saved)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            loaded = load(path)
        except InputError:
            refused += 1
        else:
            assert_same(loaded, fitted("CoKriging"))
    # The rest is the archive's padding and bookkeeping.
    assert refused > len(places) / 3


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps({"format": "mfgp_torch"})),
        lambda path: torch.save(torch.ones(2), path),
        lambda path: torch.save({"format": torch.ones(2)}, path),
        lambda path: torch.save(fitted("Kriging").state_dict(), path),
        lambda path: torch.save(fitted("Kriging"), path),
    ],
)
def test_foreign(write, path):
    write(path)
    with pytest.raises(InputError, match=r"not written by mfgp_torch\.save"):
        load(path)


@pytest.mark.parametrize(
    "version, message",
    [(VERSION + 1, f"version {VERSION + 1}, newer.*upgrade"), ("1", "damaged"), (0, "damaged")],
)
def test_other_version(version, message, saved, path):
    torch.save(torch.load(path) | {"version": version}, path)
    with pytest.raises(InputError, match=message):
        load(path)


def test_no_code_from_the_file_is_run(path, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format": "mfgp_torch", "version": 1, "content": MakesFolder()}, path)
    with pytest.raises(InputError, match="not written by"):
        load(path)
    file.write({"class": "os.mkdir", "arguments": {"path": str(tmp_path / "ran")}}, path)
    with pytest.raises(InputError, match="does not know"):
        load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("content", [{"class": "Kriging"}, {"class": []}, [1], None])
def test_content_that_is_no_object(content, path):
    file.write(content, path)
    with pytest.raises(InputError, match=path.name):
        load(path)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "disk full"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["torch.save", "os.fsync", "os.replace"])
def test_failed_save_leaves_the_old_file_and_nothing_else(step, error, saved, path, monkeypatch):
    def fail(*arguments):
        if step == "torch.save":
            arguments[1].write(b"half a file")
        raise error

    monkeypatch.setattr(step, fail)
    with pytest.raises(type(error)):
        save(fitted("Kriging"), path)
    assert path.read_bytes() == saved
    assert list(path.parent.iterdir()) == [path]


@POSIX
def test_full_disk_raises_an_os_error(saved, path):
    import resource

    model, limits = fitted("PhIK"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            save(model, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == saved
    assert list(path.parent.iterdir()) == [path]


@POSIX
def test_killed_save_leaves_the_old_file_and_the_next_tidies_up(saved, path):
    model, child = fitted("Kriging"), os.fork()
    if child == 0:
        try:
            os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
            save(model, path)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert path.read_bytes() == saved and len(list(path.parent.iterdir())) == 2
    in_progress = path.with_name(f".{path.name}.{os.getpid()}.{'0' * 32}.tmp")
    in_progress.touch()
    save(model, path)
    assert set(path.parent.iterdir()) == {path, in_progress}


@POSIX
def test_link_and_permissions_survive(saved, path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o600)
    save(fitted("Kriging"), str(link))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same(load(path), fitted("Kriging"))


def test_bad_paths(path):
    model = fitted("Kriging")
    for bad, message in [(path.parent, "not a file"), (path / "a", "folder"), (3, "path is a int")]:
        with pytest.raises(InputError, match=message):
            save(model, bad)
    with pytest.raises(InputError, match="obj is a"):
        save(path, model)
    with pytest.raises(FileNotFoundError):
        load(path)
