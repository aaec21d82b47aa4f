"""What this machine offers, and setting JAX up for a program that owns the process."""

import contextlib
import gc
import os
import platform
from pathlib import Path
from typing import Any

from hpvjax.core.errors import InputError, match_name
from hpvjax.numerics.precision import jax_setting
from hpvjax.runtime.resources import WIDE_VECTORS, cores, memory, processor

DEVICES = ("auto", "cpu", "gpu")
PRECISIONS = ("float64", "float32")
_FATAL = 3
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000
_XLA_FLAGS = {
    **WIDE_VECTORS,
    # Compiles a small loop as one kernel, where XLA would schedule each of its operations.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000",
    # Otherwise XLA aborts the process when one device waits about a minute for another.
    "xla_cpu_collective_call_terminate_timeout_seconds": 10**9,
    "xla_cpu_collective_call_warn_stuck_timeout_seconds": 10**9,
}


def configure(
    *, device: str = "auto", precision: str = "float64", cache: bool | str | os.PathLike[str] = True
) -> None:
    """Set JAX up as the command line does. Call it first, before any array is made.

    Args:
        device: `"auto"`, `"cpu"` or `"gpu"`.
        precision: `"float64"` or `"float32"`.
        cache: Whether to keep compiled programs between runs, or the folder to keep them in. By
            default that is `JAX_COMPILATION_CACHE_DIR`, or else the user's cache folder. JAX's
            own cache keeps those that hold your code, and is given a folder if it has none.

    Raises:
        InputError: For an unknown choice, an unreadable file in `XLA_FLAGS`, or
            `device="gpu"` where there is none.

    Examples:
        >>> hpv.configure(precision="float64", cache=False)
    """
    device = match_name("device", device, DEVICES)
    precision = match_name("precision", precision, PRECISIONS)
    # Tracing makes about a million objects. Searching them for cycles took 40% of its time.
    if 0 < gc.get_threshold()[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 20, 100)
    # The matrices are tiny, and BLAS threads would only spin beside our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    flags = _given_flags()
    added = [f"--{name}={value}" for name, value in _XLA_FLAGS.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache
    from jaxlib import utils

    from hpvjax.runtime.cache import MOST_BYTES, Cache
    from hpvjax.runtime.programs import keep_programs_in

    jax.config.update("jax_enable_x64", precision == "float64")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in flags:
        # For a network's replicates. Refused once JAX has started, and then its devices will do.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") if isinstance(cache, bool) else cache
    keep_programs_in(kept := Cache.within(folder) if cache else None)
    if kept and not jax_setting("jax_compilation_cache_dir"):
        jax.config.update("jax_compilation_cache_dir", str(kept.folder / "jax"))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        reset_cache()
    if kept and jax.__version_info__ < (0, 12, 1) and jax_setting("jax_logging_level") == "NOTSET":
        # With AVX-512, XLA logs that each sound program it loads may crash (openxla/xla#44565).
        utils.absl_set_min_log_level(_FATAL)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "No GPU was found. Install the cuda extra on a machine with an NVIDIA driver, "
            "or use --device cpu."
        )


def _given_flags() -> str:
    """XLA takes a value that does not begin with a dash for the name of a file of flags."""
    given = os.environ.get("XLA_FLAGS", "").strip()
    try:
        return Path(given).read_text("utf-8", "replace") if given[:1] not in "-" else given
    except OSError as error:
        raise InputError(
            f"XLA_FLAGS names the file {given}, which cannot be read: {error.strerror}. Give "
            "flags that begin with --, or a file of them."
        ) from None


def hardware() -> dict[str, Any]:
    """The processor, memory and JAX devices."""
    import jax

    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor().get("model name", platform.machine()),
        "cores": cores(),
        "memory_gb": round(memory().total / 1e9, 1),
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.local_devices()],
    }
