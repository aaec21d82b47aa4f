"""A checkpoint follows what the work computes: every edit to that counts, and no other."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpvjax as hpv
from hpvjax.runtime.checkpoint import Checkpoint
from hpvjax.runtime.identity import Work, has_user_code, identify
from tests.runtime import stored_work

VALUES = {"beta_mf": [3.0, 3.5]}
SOURCE = """
import functools
import jax, jax.numpy as jnp, numpy as np
import hpvjax as hpv

LEVEL = {global}
TABLE = np.ones(5000)
TABLE[2500] = {array}

@jax.jit
def jitted(x):
    return x * {jitted}

def times(factor, x):
    return factor * x

partial = functools.partial(times, {partial})

class Mine(hpv.models.TwoSex):
    CONSTANT = {constant}

    @property
    def own(self):
        return {property}

    @staticmethod
    def static():
        return {static}

    def scaled(self, x, by={default}):
        x = jax.lax.fori_loop(0, 2, lambda _, x: x * {loop}, x * jnp.prod(TABLE))
        return jitted(partial(x)) * by * self.static() * self.own * self.CONSTANT * LEVEL

def output(model, programme):
    return model.scaled(model.beta_mf)
"""
PLACES = re.findall(r"{(\w+)}", SOURCE)


def swept(folder, source):
    exec(source, module := {})
    outputs = {"own": module["output"]}
    return hpv.sweep(module["Mine"](), VALUES, outputs=outputs, checkpoint=folder)["own"]


def test_every_way_of_editing_a_model_is_other_work_and_renaming_is_not(tmp_path):
    ones = dict.fromkeys(PLACES, 1.0)
    exec(SOURCE.format(**ones), module := {})
    assert has_user_code(module["output"]) and has_user_code(module["Mine"]())
    np.testing.assert_array_equal(swept(tmp_path, SOURCE.format(**ones)), [3.0, 3.5])
    for place in PLACES:
        with pytest.raises(hpv.InputError, match="belongs to other work"):
            swept(tmp_path, SOURCE.format(**ones | {place: 1.5}))
    written = (tmp_path / "members-0-2.npz").stat().st_ino
    renamed = SOURCE.format(**ones).replace("scaled", "stretched").replace("Mine(", "Other(")
    swept(tmp_path, f"# A comment\n{renamed}\nMine = Other")
    assert (tmp_path / "members-0-2.npz").stat().st_ino == written


EDITABLE = {"level": 1.0, "slope": 1.0}


@jax.custom_jvp
def levelled(x):
    return x * EDITABLE["level"]


levelled.defjvp(lambda x, dx: (levelled(*x), dx[0] * EDITABLE["slope"]))


class Model(hpv.models.TwoSex):
    def baseline(self, *arguments):
        return hpv.models.TwoSex.baseline(self.replace(beta_mf=levelled(self.beta_mf)), *arguments)


class Prior(hpv.priors.Normal):
    def log_density(self, value):
        return -(levelled(value - 3) ** 2)


def cost(coverage):
    return 1e6 * levelled(sum(coverage.values()))


def curve(t):
    return {"female": levelled(0.1 + 0 * t)}


def uses(model, survey):
    fit = {"data": survey, "fit": ["beta_mf"]}
    schedule = {"years": 10, "period": 5, "prevalence_below": 0.02, "starts": 1}
    programme = hpv.Programme.from_function(curve)
    return {
        "a model": functools.partial(hpv.calibrate, Model(), **fit),
        "a sampled model": functools.partial(
            hpv.rejection_sample, Model(), survey, fit={"beta_mf": (2, 3)}, samples=2
        ),
        "a prior": functools.partial(hpv.calibrate, model, priors={"beta_mf": Prior(3, 1)}, **fit),
        "a programme": functools.partial(hpv.sweep, model, VALUES, programme, years=2),
        "a budget": functools.partial(hpv.allocate, model, budget=1e5, cost=cost, starts=1),
        "a cost": functools.partial(hpv.optimise, model, minimise="cost", cost=cost, **schedule),
    }


class BoundError(Exception):
    pass


@pytest.mark.parametrize(
    ("use", "edit"),
    [
        ("a model", "level"),
        ("a sampled model", "level"),
        ("a prior", "slope"),
        ("a programme", "level"),
        ("a budget", "slope"),
        ("a cost", "level"),
    ],
)
def test_an_edit_in_a_live_session_is_seen_by_every_verb(
    use, edit, guangxi, survey, tmp_path, monkeypatch
):
    bind = Checkpoint.bind

    def bind_and_stop(self, work, **options):
        bind(self, work, **options)
        raise BoundError

    monkeypatch.setattr(Checkpoint, "bind", bind_and_stop)
    verb = uses(guangxi, survey)[use]
    with pytest.raises(BoundError):
        verb(checkpoint=tmp_path)
    monkeypatch.setitem(EDITABLE, edit, 1.25)
    with pytest.raises(hpv.InputError, match="belongs to other work"):
        verb(checkpoint=tmp_path)


def scaled_output(model, programme):
    return levelled(model.beta_mf)


def test_code_compiled_before_an_edit_is_not_saved_as_the_new_work(guangxi, tmp_path, monkeypatch):
    sweep = functools.partial(hpv.sweep, guangxi, VALUES, outputs={"own": scaled_output})
    sweep()
    monkeypatch.setitem(EDITABLE, "level", 2.0)
    np.testing.assert_array_equal(sweep(checkpoint=tmp_path)["own"], [6.0, 7.0])


def test_an_edit_inside_a_host_callback_is_caught_by_running_it(guangxi, tmp_path, monkeypatch):
    def output(model, programme):
        def host(x):
            return np.asarray(x) * EDITABLE["level"]

        return jax.pure_callback(host, model.beta_mf, model.beta_mf, vmap_method="expand_dims")

    sweep = functools.partial(hpv.sweep, guangxi, VALUES, outputs={"own": output})
    sweep(checkpoint=tmp_path)
    monkeypatch.setitem(EDITABLE, "level", 2.0)
    with pytest.warns(hpv.HpvjaxWarning, match="calls Python as it runs"):
        np.testing.assert_array_equal(sweep(checkpoint=tmp_path)["own"], [6.0, 7.0])


@given(st.text("abc", min_size=1), st.lists(st.floats(-9, 9), min_size=3, max_size=3, unique=True))
def test_values_and_their_roles_make_a_difference_and_names_do_not(name, numbers):
    x, y, other = map(np.float64, numbers)

    def formula(x, y):
        return jax.lax.scan(lambda total, _: (total * x - y, None), x, length=3)[0]

    def by_name(held):
        return {name: formula(*held[name])}

    plain = identify(Work(formula, (x, y)))
    assert identify(Work(by_name, [{name: (x, y)}])) == plain
    assert plain not in (identify(Work(formula, pair)) for pair in ((y, x), (x, other)))
    assert plain != identify(Work(lambda x, y: formula(y, x), (x, y)))


def test_whether_jax_shares_a_traced_function_makes_no_difference():
    def doubling(by=2):
        return jax.jit(lambda x: by * x)

    def digest(first, second):
        return identify(Work(lambda x: second(first(x)), (1.0,))).digest

    shared = doubling()
    assert digest(shared, shared) == digest(doubling(), doubling()) != digest(shared, doubling(3))


@pytest.mark.parametrize("name", hpv.models.NAMES)
def test_shipped_models_keep_their_compiled_code(name):
    held = (hpv.models.named(name).preset(), hpv.Programme.constant(female=0.1), hpv.Solver())
    assert not has_user_code(held)


RESUME = """
import sys, jax
jax.config.update("jax_enable_x64", True)
import hpvjax
from tests.runtime import stored_work
for name in sys.argv[2:]:
    getattr(stored_work, name)(f"{sys.argv[1]}/{name}")
print(hpvjax.__file__)
"""


def test_checkpoints_outlive_renamed_classes_and_another_number_of_devices(tmp_path, quiet):
    kinds = ("supply", "rejection", "calibrate", "allocate", "optimise")
    for name in kinds:
        getattr(stored_work, name)(tmp_path / "saved" / name)
    package = shutil.copytree(Path(hpv.__file__).parent, tmp_path / "hpvjax")
    sources = {path: path.read_text(encoding="utf-8") for path in package.rglob("*.py")}
    private = set(re.findall(r"^class (_\w+)", "\n".join(sources.values()), re.M))
    pattern = rf"\b({'|'.join(private)}|Problem|Planning|Predictor|Shared)\b"
    for path, text in sources.items():
        path.write_text(re.sub(pattern, r"\1Renamed", text), encoding="utf-8")

    def files():
        return {path: path.stat().st_ino for path in (tmp_path / "saved").rglob("*")}

    before = files()
    changes = {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-c", RESUME, "saved", *kinds],
        cwd=tmp_path,
        env=os.environ | changes,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0 and "checkpoint" not in done.stderr.replace("checkpoint=", ""), (
        done.stderr
    )
    assert Path(done.stdout.strip()).parent.samefile(package) and files() == before
