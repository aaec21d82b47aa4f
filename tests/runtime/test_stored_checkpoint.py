"""A checkpoint that the first release wrote must resume in every later one."""

import shutil
from pathlib import Path

import numpy as np

import hpvjax as hpv
from hpvjax.runtime.checkpoint import Checkpoint

STORED = Path(__file__).parents[1] / "io" / "stored" / "checkpoint-1"


def swept(folder):
    model, values = hpv.models.TwoSex.preset("guangxi"), {"beta_mf": np.array([2.75, 3.0, 3.5])}
    programme = hpv.Programme.constant(female=0.25)
    return hpv.sweep(model, values, programme, years=10, checkpoint=folder).outputs["prevalence"]


def test_a_format_1_checkpoint_resumes_with_nothing_redone(tmp_path, monkeypatch):
    fresh, saved = swept(None), []
    monkeypatch.setattr(Checkpoint, "save", lambda self, name, tree: saved.append(name))
    np.testing.assert_allclose(swept(shutil.copytree(STORED, tmp_path / "old")), fresh, atol=1e-6)
    assert saved == []
