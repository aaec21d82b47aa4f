"""Keeping XLA from saying that a sound stored program may crash.

With AVX-512, XLA tunes a program by two preferences, and on loading it logs each as a feature that
the processor lacks (openxla/xla#44565). A program's key holds the processor's real features.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

import jax
from jaxlib import utils

from hpvjax.numerics.precision import jax_setting

_FATAL = 3
_LEVELS = {"DEBUG": 0, "INFO": 0, "WARNING": 1, "ERROR": 2, "CRITICAL": _FATAL}
_lock = threading.Lock()


@contextlib.contextmanager
def without_false_alarm() -> Iterator[None]:
    """Only fatal errors are logged meanwhile. Any other failure is still raised."""
    if jax.__version_info__ >= (0, 12, 1):
        yield
        return
    # The level can be set but not read, so it is worked out as JAX chose it.
    asked = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "")
    usual = _LEVELS.get(jax_setting("jax_logging_level"), int(asked) if asked.isdigit() else 0)
    with _lock:
        utils.absl_set_min_log_level(_FATAL)
        try:
            yield
        finally:
            utils.absl_set_min_log_level(usual)
