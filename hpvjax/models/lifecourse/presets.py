"""Starting points for a calibration. The manual credits their sources."""

from hpvjax.core.parameterised import Preset

_CONSTANT = {
    "natural_history": "constant",
    "partner_rates": (
        ((0.37, 0.25, 0.40, 0.13, 0.07, 0.03), (3.96, 4.81, 3.63, 3.54, 1.78, 1.14)),
        ((0.52, 0.88, 0.68, 0.19, 0.11, 0.06), (9.09, 9.17, 6.30, 4.17, 1.65, 3.23)),
    ),
    "partner_decline": 0.0,
    "debut_age": 15.0,
    "debut_spread": 1.0,
    "partner_scale": 1.0,
    "progression": (1.0, 0.35, 0.2, 0.07),
    "cin2_regression": 0.267,
    "cin2_to_cin3": 0.0542,
    "cin3_regression": 0.1,
    "cure_decline": 0.0,
    "diagnosed_mortality": (0.011, 0.043, 0.092),
}
PRESETS = {
    "duration": Preset("Clearance slows as infection persists, and invasion takes decades"),
    "latency": Preset(
        "As duration, but some infections that seem to clear lie latent and return",
        {"natural_history": "latency", "partner_decline": 0.02},
    ),
    "uncalibrated": Preset("Swiss behaviour, and one rate of clearance", _CONSTANT),
}
