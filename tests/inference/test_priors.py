import numpy as np
import pytest

from hpvjax import priors
from hpvjax.inference.priors import shares_of


@pytest.mark.parametrize("kind", ["Normal", "LogNormal", "Beta", "Gamma", "Uniform"])
@pytest.mark.parametrize("interval", [(0.02, 0.9), (0.3, 0.31)])
def test_a_prior_s_shares_are_scipy_s_even_outside_its_support(kind, interval):
    prior = getattr(priors, kind).from_interval(*interval)
    ours, theirs = shares_of(prior), prior.to_scipy()
    values, shares = (-np.inf, -1, 0, 0.1, 0.305, 1, 7, np.inf), np.linspace(0, 1, 41)
    np.testing.assert_allclose(ours.cdf(values), theirs.cdf(values), rtol=1e-13)
    np.testing.assert_allclose(ours.ppf(shares), theirs.ppf(shares), rtol=1e-13)
    tail = 0 if kind == "Uniform" else 0.025
    np.testing.assert_allclose(theirs.cdf(interval), [tail, 1 - tail], atol=1e-9)
