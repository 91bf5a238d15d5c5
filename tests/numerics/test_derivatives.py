import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrand.numerics.derivatives import partials


@pytest.mark.parametrize("unit", [1e-8, 1, 1e6])
@pytest.mark.parametrize("value", [0, 0.7])
def test_the_step_suits_the_parameters_scale(unit, value):
    x = np.linspace(0.1, 2, 20) * unit
    (derivative,) = partials(lambda theta: np.exp(theta[0] * x), np.array([value / unit]))
    assert_allclose(derivative, x * np.exp(value / unit * x), 1e-8)
