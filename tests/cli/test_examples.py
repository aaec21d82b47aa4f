"""Every example succeeds, and builds no more programs than it needs."""

import re

import jax
import pytest

from hpvjax.report.tables import shown_tables
from hpvjax.scenario.drafting import draft_of
from hpvjax.scenario.examples import copy_example, examples
from hpvjax.scenario.steps import Runner
from hpvjax.scenario.study import Study

PROGRAMS = {
    "adolescent": 16, "guangxi": 16, "guangxi-robust": 23, "india": 26, "network": 23,
    "one-dose": 5, "school": 13, "south-africa": 14, "three-group": 21, "two-site": 24,
}  # fmt: skip
# Sizes that change the time, and not what is compiled.
SMALLER = {r"draws = \d{4}": "draws = 1600", r"samples = \d{4,}": "samples = 256"}


@pytest.mark.examples
@pytest.mark.parametrize("name", examples())
def test_an_example_s_compilations_are_capped(name, tmp_path, compilations, quiet):
    path = copy_example(name, tmp_path)
    text = path.read_text()
    for pattern, smaller in SMALLER.items():
        text = re.sub(pattern, smaller, text)
    path.write_text(text)
    jax.clear_caches()
    compilations.clear()
    runner = Runner(Study(path))
    steps = list(runner.run())
    for step in steps:
        assert step.lines and step.result.labelled().variables
        shown_tables(step.tables, runner.study.terms)
    draft = draft_of(runner, steps)
    assert draft.summary["succeeded"] and len(compilations) <= PROGRAMS[name], compilations
