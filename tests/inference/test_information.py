import numpy as np
import pytest

from hpvjax.policy.economics.information import partial_values

RNG = np.random.default_rng(0)
KNOWN, OTHER = np.linspace(0, 1, 200), RNG.permutation(np.linspace(-1, 1, 200))
EQUAL = np.full(200, 1 / 200)
# Vaccination pays except within a narrow stretch, or in the far tail.
GAINS = [1 - 3 * np.exp(-(((KNOWN - 0.3) / 0.03) ** 2)), np.minimum(1, 100 * (0.95 - KNOWN))]


def against_nothing(gain):
    return np.stack([0 * gain, gain], axis=-1)


@pytest.mark.parametrize("gain", [*GAINS, 0.5 + OTHER])
def test_knowing_the_only_unknown_is_knowing_everything(gain):
    found = partial_values({"x": KNOWN}, against_nothing(gain), EQUAL)
    assert found["x"] == pytest.approx(np.maximum(-gain, 0).mean())


@pytest.mark.parametrize("gain", GAINS)
def test_a_sharp_turn_is_followed_beside_an_unknown_that_matters_little(gain):
    unknowns = {"other": OTHER, "x": KNOWN}
    found = partial_values(unknowns, against_nothing(gain + 0.05 * OTHER), EQUAL)
    assert list(found) == ["x", "other"] and found["other"] == 0
    assert found["x"] == pytest.approx(np.maximum(-gain, 0).mean(), rel=0.05)


def test_several_prices_give_what_each_does():
    net = against_nothing(np.array([[2.0], [3.0]]) * KNOWN + 0.3 * OTHER - 1)
    unknowns = {"x": KNOWN, "other": OTHER}
    each = [partial_values(unknowns, own, EQUAL) for own in net]
    for name, values in partial_values(unknowns, net, EQUAL).items():
        np.testing.assert_allclose(values, [found[name] for found in each])
