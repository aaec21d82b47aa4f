import numpy as np
import pytest

from hpvjax import priors
from hpvjax.inference.priors import support_of


@pytest.mark.parametrize("kind", ["Normal", "LogNormal", "Beta", "Gamma", "Uniform"])
@pytest.mark.parametrize("interval", [(0.02, 0.9), (0.3, 0.31)])
def test_a_prior_s_support_and_tails_are_scipy_s(kind, interval):
    prior = getattr(priors, kind).from_interval(*interval)
    theirs = prior.to_scipy()
    assert support_of(prior) == theirs.support()
    tail = 0 if kind == "Uniform" else 0.025
    np.testing.assert_allclose(theirs.cdf(interval), [tail, 1 - tail], atol=1e-9)
