"""Stored programs: found without tracing, and never stale, damaged or someone else's."""

import dataclasses
import functools
import operator
import os
import subprocess
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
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
    monkeypatch.setattr(programs, "_cache", Cache.within(tmp_path))
    # JAX's own cache then keeps all that it may.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def forget():
        programs._by_form.clear()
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


def test_a_program_that_jax_has_kept_is_not_stored_again(restart, tmp_path):
    class Same(hpv.models.TwoSex):
        """Its program is the shipped one's, and goes to JAX's cache."""

    for kind in (Same, hpv.models.TwoSex):
        for _ in range(2):
            for entry in tmp_path.rglob("*.program"):
                entry.unlink()
            restart()
            assert cohorts_of(kind(recruits_f=5))[0] == 5
    restart()
    assert cohorts_of(hpv.models.TwoSex(recruits_f=7))[0] == 7


SCRIPT = """
import jax, hpvjax as hpv
hpv.configure()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from hpvjax.policy.choices import cohorts_of
from mine import Own
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
girls = [cohorts_of(kind(recruits_f=5)).tolist()[0] for kind in (hpv.models.TwoSex, Own)]
jax.jit(jax.numpy.cos)(1.0)
print(*girls, events.count("/jax/compilation_cache/cache_hits"))
"""
MINE = """
import hpvjax as hpv
class Own(hpv.models.TwoSex):
    def cohorts(self, t=0.0):
        return {} * super().cohorts()
"""


def test_an_edited_file_is_compiled_again_and_jax_keeps_the_rest_of_a_user_s_code(tmp_path):
    env = {name: own for name, own in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}

    def printed(factor):
        (tmp_path / "mine.py").write_text(MINE.format(factor))
        words = [sys.executable, "-B", "-c", SCRIPT]
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, check=False)
        # With AVX-512, XLA would log a false alarm for each program that is loaded.
        assert not done.stderr
        return list(map(float, done.stdout.split()))

    assert [printed(2), printed(3), printed(3)] == [[5, 10, 0], [5, 15, 1], [5, 15, 2]]
    assert len(list(tmp_path.rglob("*.program"))) == 1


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
    assert not list(tmp_path.rglob("*.program"))


def test_a_method_patched_into_a_shipped_model_is_neither_hidden_nor_kept(restart, monkeypatch):
    shipped, girls = hpv.models.TwoSex.cohorts, []
    for patched in (True, False, True):
        restart()
        with monkeypatch.context() as patch:
            if patched:
                patch.setattr(hpv.models.TwoSex, "cohorts", lambda self: 2 * shipped(self))
            girls.append(float(cohorts_of(hpv.models.TwoSex(recruits_f=5))[0]))
    assert girls == [10, 5, 10]


@compiled
def applied(x, *, function):
    return function(x)


def times(x, price):
    return price * x


@dataclasses.dataclass(eq=False)
class Tariff:
    price: float

    def __call__(self, x):
        return self.price * x

    def charge(self, x):
        return self.price * x


def in_a_table(price):
    table = jnp.ones(50_000).at[25_000].set(price)
    return lambda x: jnp.prod(table) * x


def with_a_rule(price):
    function = jax.custom_jvp(functools.partial(times, price=price))
    function.defjvp(lambda x, dx: (price * x[0], price * dx[0]))
    return function


FUNCTIONS = {
    "closure": lambda p: lambda x: p * x,
    "default": lambda p: lambda x, price=p: price * x,
    "large constant": in_a_table,
    "partial": lambda p: functools.partial(times, price=p),
    "jitted partial": lambda p: jax.jit(functools.partial(times, price=p)),
    "jitted library function": lambda p: jax.jit(functools.partial(jnp.multiply, p)),
    "partial of a builtin": lambda p: functools.partial(operator.mul, p),
    "pytree partial": lambda p: jax.tree_util.Partial(times, price=p),
    "filtered": lambda p: eqx.filter_jit(functools.partial(times, price=p)),
    "custom derivative": with_a_rule,
    "named as ours": lambda p: functools.wraps(hpv.r0)(lambda x: times(x, price=p)),
    "named as a library's": lambda p: functools.wraps(jnp.sum)(Tariff(p)),
    "callable object": Tariff,
    "bound method": lambda p: Tariff(p).charge,
    "an array's method": lambda p: jnp.asarray(p).__mul__,
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_every_kind_of_function_gets_its_own_program(kind, restart, tmp_path):
    def charged(price):
        return applied(10.0, function=FUNCTIONS[kind](price))

    assert [charged(1.0), charged(2.0)] == [10, 20]
    restart()
    assert [charged(3.0), charged(1.0)] == [30, 10]
    assert not list(tmp_path.rglob("*.program"))


def test_jitted_costs_and_programmes_reach_a_verb_s_result(restart, guangxi):
    def doses_and_cost(level):
        curve = jax.jit(functools.partial(lambda t, level: {"female": level + 0 * t}, level=level))
        cost = jax.jit(functools.partial(lambda c, price: price * c["female"], price=1e3 * level))
        strategies = {"none": hpv.Programme(), "girls": hpv.Programme.from_function(curve)}
        found = hpv.cost_effectiveness(guangxi, strategies, years=2, discount=0, cost=cost)
        return found.to_dataframe().set_index("strategy").loc["girls", "extra_cost"]

    assert [doses_and_cost(0.1), doses_and_cost(0.2)] == pytest.approx([20, 80], rel=1e-4)


PRICE = 1.0
settings = types.ModuleType("settings")


def by_global(x):
    return PRICE * x


def changing(kind, monkeypatch):
    """A function of the user's, and how they would change its price."""
    tariff, table, frame = Tariff(1.0), np.ones(3), pd.DataFrame({"item": ["dose"], "price": [1.0]})
    listed, price = {"dose": [1.0]}, 1.0

    class Fixed:
        price = 1.0
        own = property(lambda self: self.price)

        def __call__(self, x):
            return self.own * x

    def rebind(new):
        nonlocal price
        price = new

    set_global = functools.partial(monkeypatch.setitem, globals(), "PRICE")
    return {
        "global": (by_global, set_global),
        "helper's global": (lambda x: by_global(x), set_global),
        "jitted global": (jax.jit(by_global), set_global),
        "closure": (lambda x: price * x, rebind),
        "module": (lambda x: settings.price * x, functools.partial(setattr, settings, "price")),
        "attribute": (tariff, functools.partial(setattr, tariff, "price")),
        "bound method": (tariff.charge, functools.partial(setattr, tariff, "price")),
        "class constant": (Fixed(), functools.partial(setattr, Fixed, "price")),
        "array": (lambda x: table[1] * x, table.fill),
        "list": (lambda x: listed["dose"][0] * x, functools.partial(listed["dose"].__setitem__, 0)),
        "frame": (lambda x: frame.price[0] * x, functools.partial(frame.__setitem__, "price")),
    }[kind]


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize(
    "kind",
    [
        *("global", "helper's global", "jitted global", "closure", "module", "attribute"),
        *("bound method", "class constant", "array", "list", "frame"),
    ],
)
def test_a_value_changed_in_a_live_session_is_used(kind, kept, restart, monkeypatch, compilations):
    if not kept:
        monkeypatch.setattr(programs, "_cache", None)
    function, change = changing(kind, monkeypatch)
    for price in (1.0, 2.0, 3.0):
        change(price)
        assert applied(10.0, function=function) == 10 * price
    compilations.clear()
    assert float(applied(5.0, function=function)) == 15 and not compilations


def test_a_model_s_changed_constant_is_used_and_its_own_counting_changes_nothing(restart):
    traces = []

    class Own(hpv.models.TwoSex):
        FACTOR = 2

        def cohorts(self, t=0.0):
            traces.append(t)
            return self.FACTOR * super().cohorts()

    assert [cohorts_of(Own(recruits_f=girls))[0] for girls in (5, 6)] == [10, 12]
    assert len(traces) == 1
    Own.FACTOR = 3
    assert cohorts_of(Own(recruits_f=5))[0] == 15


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
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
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
