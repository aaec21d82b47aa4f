import subprocess
import sys

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.numerics.series import quantiles


def test_importing_changes_no_jax_setting_and_loads_nothing_heavy():
    code = (
        "import sys, hpvjax, hpvjax.cli.main\n"
        "assert not {'jax', 'pandas', 'numpy'} & set(sys.modules)\n"
        "import jax\n"
        "before = dict(jax.config.values)\n"
        "hpvjax.simulate, hpvjax.sweep, hpvjax.calibrate, hpvjax.optimise, hpvjax.models.TwoSex\n"
        "assert not {'pandas', 'xarray', 'matplotlib', 'pydantic'} & set(sys.modules)\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_replace_copies_and_the_model_is_a_pytree_of_its_parameters(guangxi):
    changed = guangxi.replace(efficacy=0.95)
    assert (float(changed.efficacy), float(guangxi.efficacy)) == (0.95, 0.899)
    assert len(jax.tree.leaves(changed)) == len(changed.parameters()) == 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eficacy": 0.9}, "Did you mean 'efficacy'"),
        ({"efficacy": 90}, r"For 90%, write 0\.9"),
        ({"beta_mf": -1}, "beta_mf is -1, but must be at least 0"),
        ({"exit_rate": 0}, "must be above 0"),
        ({"beta_mf": float("nan")}, "beta_mf is nan"),
        ({"beta_mf": "high"}, "must be a number"),
        ({"beta_mf[2]": 1.0}, "There is no beta_mf"),
    ],
)
def test_bad_values_name_the_fix(guangxi, changes, message):
    with pytest.raises(hpv.InputError, match=message):
        guangxi.replace(**changes)


def test_presets_ignore_case_and_list_their_choices(liuzhou):
    assert hpv.models.TwoSex.preset(" Liuzhou").values() == liuzhou.values()
    with pytest.raises(hpv.InputError, match="Did you mean 'guangxi'"):
        hpv.models.TwoSex.preset("guanxi")


def test_an_ensemble_keeps_its_members_through_replace_take_and_thinning(guangxi):
    ensemble = hpv.Ensemble.from_values(guangxi, {"beta_mf": [3, 4, 5, 6]}, weights=[0, 1, 1, 2])
    carried = ensemble.replace(efficacy=0.5)
    assert (float(carried[2].beta_mf), float(carried[2].efficacy)) == (5, 0.5)
    np.testing.assert_allclose(ensemble.take([1, 3]).weights, [1 / 3, 2 / 3])
    assert [float(member.beta_mf) for member in ensemble.thinned(3)] == [4, 5, 6]
    assert float(ensemble.typical().beta_mf) == pytest.approx(5.25)
    assert len(ensemble.replace(beta_mf=2.0).map(lambda member: member.beta_mf)) == 4
    with pytest.raises(hpv.InputError, match="one length"):
        hpv.Ensemble.from_values(guangxi, {"beta_mf": [3, 4], "beta_fm": [1]})
    with pytest.raises(hpv.InputError, match="from_values"):
        hpv.Ensemble(guangxi, {"beta_mf": [3, 4]})


def test_replacing_a_whole_parameter_or_one_element_reaches_every_member():
    model = hpv.models.TwoSite.preset()
    by_element = hpv.Ensemble.from_values(model, {"peak_partner_rates[0]": [1, 2]})
    assert by_element.replace(peak_partner_rates=[5, 50])[1].peak_partner_rates.tolist() == [5, 50]
    whole = hpv.Ensemble.from_values(model, {"peak_partner_rates": [[1, 10], [2, 20]]})
    assert whole.replace(**{"peak_partner_rates[0]": 5})[1].peak_partner_rates.tolist() == [5, 20]


def test_a_weight_counts_as_so_many_members_and_a_failed_member_is_not_skipped():
    values, levels = np.array([[3.0, 1], [1, np.nan], [2, 5]]), [0.2, 0.5, 0.9]
    found = quantiles(values, [0.5, 0.125, 0.375], levels)
    repeated = quantiles(np.repeat(values, [4, 1, 3], axis=0), np.full(8, 0.125), levels)
    np.testing.assert_array_equal(found, repeated)
    np.testing.assert_array_equal(found, [[2, np.nan], [2, np.nan], [3, np.nan]])
