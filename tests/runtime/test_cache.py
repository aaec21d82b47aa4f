"""Stored programs: found without tracing, and never stale, damaged or someone else's."""

import os

import jax
import numpy as np
import pytest

import hpvjax as hpv
from hpvjax.policy.choices import cohorts_of
from hpvjax.runtime import cache, programs
from hpvjax.runtime.cache import Cache
from hpvjax.runtime.mapping import Each, map_members
from hpvjax.runtime.programs import compiled


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Keeps programs in a new folder. Gives the function that forgets those in memory."""
    real = programs.jax_setting
    monkeypatch.setattr(programs, "_cache", Cache.within(tmp_path))
    monkeypatch.setattr(programs, "jax_setting", lambda n: "cache" not in n and real(n))
    # Too quick for JAX's own cache to keep.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e3)

    def forget():
        programs._by_form.clear()
        programs._by_trace.clear()
        jax.clear_caches()

    forget()
    yield forget
    programs._by_form.clear()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def test_a_stored_program_is_not_traced_and_a_damaged_one_is_rebuilt(
    restart, tmp_path, compilations
):
    def cohorts(girls=5.0):
        compilations.clear()
        restart()
        return np.asarray(cohorts_of(hpv.models.TwoSex(recruits_f=girls)))[0], len(compilations)

    assert [cohorts(), cohorts(7.0)] == [(5, 1), (7, 0)]
    (entry,) = tmp_path.rglob("*.program")
    whole = entry.read_bytes()
    for damaged in (whole[: len(whole) // 2], whole[:-9] + b"x" + whole[-8:], b""):
        entry.write_bytes(damaged)
        assert [cohorts(), cohorts()] == [(5, 1), (5, 0)]


def test_a_stored_program_s_results_have_the_type_of_any_other_array(restart):
    built = cohorts_of(hpv.models.TwoSex())
    restart()
    loaded = cohorts_of(hpv.models.TwoSex())
    assert jax.typeof(loaded) == jax.typeof(built)
    np.testing.assert_array_equal(jax.lax.fori_loop(0, 2, lambda *_: built, loaded), built)


def test_loading_a_stored_program_logs_nothing(restart, capfd):
    # It bites on a processor with AVX-512.
    for _ in range(2):
        restart()
        cohorts_of(hpv.models.TwoSex())
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("change", ["release", "processor_features", "flags"])
def test_other_code_flags_or_processor_get_their_own_entry(restart, tmp_path, monkeypatch, change):
    cohorts_of(hpv.models.TwoSex())
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " ")
    else:
        monkeypatch.setattr(programs, change, lambda: "other")
    restart()
    cohorts_of(hpv.models.TwoSex())
    assert len(list(tmp_path.rglob("*.program"))) == 2


def test_an_edit_to_a_user_s_model_is_never_hidden(restart, tmp_path):
    class Own(hpv.models.TwoSex):
        def cohorts(self, t=0.0):
            return factor * super().cohorts()

    for factor in (2, 3, 2):
        restart()
        assert cohorts_of(Own(recruits_f=5))[0] == 5 * factor
    assert len(list(tmp_path.rglob("*.program"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_only_a_private_folder_and_private_entries_are_used(tmp_path):
    own = Cache.within(tmp_path)
    own.write("a" * 64, b"program")
    assert own.folder.stat().st_mode & 0o777 == 0o700 and own.read("a" * 64) == b"program"
    entry = next(own.folder.iterdir()).rename(own.folder / f"{'b' * 64}.program")
    assert own.read("b" * 64) is None
    entry.rename(own.folder / f"{'a' * 64}.program").chmod(0o666)
    assert own.read("a" * 64) is None
    own.folder.chmod(0o777)
    with pytest.warns(hpv.HpvjaxWarning, match="Others can write"):
        assert Cache.within(tmp_path) is None


def test_the_entries_last_used_are_kept_up_to_the_cap(tmp_path, monkeypatch):
    own = Cache.within(tmp_path)
    (own.folder / "notes").write_text("mine" * 1000)
    for age in range(4):
        own.write(f"{age:064}", bytes(1000))
        os.utime(own.folder / f"{age:064}.program", (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 3500)
    own.read(f"{3:064}")
    own.write(f"{9:064}", bytes(1000))
    assert sorted(path.name[63:64] for path in own.folder.iterdir()) == ["", "0", "3", "9"]


@compiled
def scaled(by, member, *, power):
    return {"value": by * member**power}


@pytest.mark.parametrize(("size", "block"), [(1, 1), (5, 1), (5, 3), (41, 8), (41, 64)])
def test_members_come_back_in_order_whatever_the_block(size, block):
    members = np.arange(2.0 * size).reshape(size, 2)

    def mapped(by):
        return map_members(scaled, by, Each(members), block=block, power=2)["value"]

    np.testing.assert_array_equal(mapped(3.0), 3 * members**2)
    np.testing.assert_array_equal(jax.jacfwd(mapped)(3.0), members**2)
