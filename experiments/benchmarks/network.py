"""The paper's campaign, 1,000 parameter sets of 50 runs each, against Numba on every core.

Plain Numba runs one simulation at a time, so its cost is measured on a sample of the sets and
scaled. The other baseline shares networks between sets and packs them into bits, as we do.
"""

import functools
from typing import Any

import numpy as np

import hpvjax as hpv
from experiments.benchmarks import network_numba, network_shared
from experiments.benchmarks.timing import in_turn, once

SETS, REPLICATES, YEARS = 1000, 50, 30
SAMPLED_SETS = 10
NAMES = ("beta_fm", "beta_mf", "clearance")
OUTPUTS = ("mean_prevalence.female", "mean_prevalence.male")


def run() -> dict[str, Any]:
    model = hpv.models.Network.preset()
    low, high = np.array([model.spec(name).range for name in NAMES]).T
    sets = np.random.default_rng(0).uniform(low, high, (SETS, len(NAMES)))
    columns = dict(zip(NAMES, sets.T, strict=True))
    baseline = functools.partial(network_numba.simulate, model, years=YEARS)
    default = np.array([[*(float(model.value(name)) for name in NAMES), 0, 0]])
    campaign, packed = in_turn(
        lambda: hpv.sweep(model, columns, years=YEARS, outputs=OUTPUTS, replicates=REPLICATES),
        lambda: network_shared.simulate(model, sets, REPLICATES, YEARS),
        rounds=3,
    )
    single, numba_single = in_turn(
        lambda: hpv.simulate(model, years=YEARS, replicates=1), lambda: baseline(default), rounds=15
    )
    # Replicates on the outside, so that every thread gets the same mix of sets.
    sample = np.tile(np.pad(sets[:SAMPLED_SETS], [(0, 0), (0, 2)]), (REPLICATES, 1))
    runs, sample_seconds = once(lambda: baseline(sample))
    numba_seconds = sample_seconds * SETS / SAMPLED_SETS

    whole = np.stack([campaign.result[name] for name in OUTPUTS])

    theirs = runs.reshape(REPLICATES, SAMPLED_SETS, -1)[..., :2]
    ours, errors = (
        np.stack([part[name][:SAMPLED_SETS] for name in OUTPUTS], axis=1)
        for part in (campaign.result.outputs, campaign.result.errors)
    )
    gaps = np.abs(ours - theirs.mean(axis=0))
    combined = np.sqrt(errors**2 + theirs.var(axis=0, ddof=1) / REPLICATES)
    return {
        "speedup": {
            "numba": numba_seconds / campaign.seconds,
            "numba, shared and packed": packed.seconds / campaign.seconds,
            "numba, a single run": numba_single.seconds / single.seconds,
        },
        "seconds": {
            "hpvjax": campaign.seconds,
            "numba": numba_seconds,
            "numba, shared and packed": packed.seconds,
            "numba, the sample": sample_seconds,
            "hpvjax, a single run": single.seconds,
            "numba, a single run": numba_single.seconds,
        },
        "compile_seconds": {
            "hpvjax": campaign.compile_seconds,
            "hpvjax, a single run": single.compile_seconds,
            "numba, shared and packed": packed.compile_seconds,
        },
        "errors": {
            "largest difference in prevalence": gaps.max(),
            "largest difference in standard errors": np.max(gaps / np.maximum(combined, 1e-4)),
            "largest difference, shared and packed": np.abs(packed.result.mean(0) - whole).max(),
            "failed sets": int(np.sum(~campaign.result.ok)),
        },
        "runs": {"hpvjax": SETS * REPLICATES, "numba": len(sample)},
    }
