"""Gradients, outliers, a varying noise and correlated outputs follow their data's device."""

import pytest
import torch
from torch.testing import assert_close

from tests.storage.defaults import QUERIES, UNFITTED

KINDS = ["CoKriging-gradients", "CoKriging-outlier", "Kriging-varying", "Kriging-correlated"]
pytestmark = pytest.mark.filterwarnings("ignore:The fit discounts")


@pytest.mark.parametrize("name", KINDS)
def test_no_tensor_is_made_on_the_default_device(name):
    model = UNFITTED[name]()
    with torch.device("meta"):
        slopes = model.fit().predict_derivative(QUERIES, 0)
    assert_close(slopes, model.predict_derivative(QUERIES, 0))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", KINDS)
def test_cuda(name):
    model = UNFITTED[name]().fit()
    expected = model.predict(QUERIES[:4])[0]
    assert_close(model.cuda().fit().predict(QUERIES[:4])[0].cpu(), expected, atol=0.05, rtol=0.05)
