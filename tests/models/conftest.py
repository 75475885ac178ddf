import pytest

from tests.models.builders import SPECS, fitted


@pytest.fixture(params=SPECS)
def name(request):
    return request.param


@pytest.fixture
def spec(name):
    return SPECS[name]


@pytest.fixture
def model(name):
    return fitted(name)
