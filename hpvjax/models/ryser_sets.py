"""The 26 parameter sets that Ryser and others (2015, Table 8) kept after calibration."""

_TABLE = (
    (42.8, 145.8, 0.63),
    (42.8, 166.4, 0.63),
    (42.8, 187.0, 0.63),
    (63.4, 187.0, 0.77),
    (84.0, 63.4, 0.63),
    (84.0, 125.2, 0.77),
    (84.0, 145.8, 0.77),
    (84.0, 166.4, 0.77),
    (84.0, 187.0, 0.77),
    (104.6, 63.4, 0.63),
    (104.6, 104.6, 0.77),
    (104.6, 125.2, 0.77),
    (104.6, 145.8, 0.77),
    (125.2, 63.4, 0.63),
    (125.2, 104.6, 0.77),
    (125.2, 125.2, 0.77),
    (145.8, 104.6, 0.77),
    (145.8, 125.2, 0.77),
    (145.8, 187.0, 0.91),
    (166.4, 84.0, 0.77),
    (166.4, 104.6, 0.77),
    (166.4, 187.0, 0.91),
    (187.0, 84.0, 0.77),
    (187.0, 104.6, 0.77),
    (187.0, 166.4, 0.91),
    (187.0, 187.0, 0.91),
)

POSTERIOR_SETS: dict[str, tuple[float, ...]] = dict(
    zip(("beta_fm", "beta_mf", "clearance"), zip(*_TABLE, strict=True), strict=True)
)
"""A column for each yearly rate, as `Ensemble.from_values` takes them. Set 1 comes first."""


def posterior_set(number: int) -> dict[str, float]:
    """One set's rates, by its number in the paper."""
    return {name: column[number - 1] for name, column in POSTERIOR_SETS.items()}
