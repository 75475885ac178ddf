import pytest

from mfgp_torch.storage import load, save


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.pt"


@pytest.fixture
def reloaded(path):
    def reloaded(obj, **code):
        save(obj, path)
        return load(path, **code)

    return reloaded
