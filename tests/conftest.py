import gc
import os
import tempfile
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import Phase, settings

import hpvjax as hpv

# Workers and the commands that tests start share one compilation cache, and never the user's.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="hpvjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
# Tests run little and compile much, and their workers leave no core spare.
_flags = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes=true"]
_flags += ["--xla_cpu_parallel_codegen_split_count=1", os.environ.get("XLA_FLAGS", "")]
_flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = " ".join(_flags)
# These search or sample for long, or must match another process to the last bit. The rest run so
# little that they are quicker with no optimiser.
OPTIMISED = (
    "cli/test_examples.py", "countries/test_running.py", "inference/test_calibrate.py",
    "inference/test_posterior.py", "inference/test_rejection.py", "models/network/",
    "models/two_site/test_model.py", "policy/test_joint.py", "policy/test_optimise.py",
    "policy/test_optimisers.py", "runtime/", "cli/test_commands.py",
)  # fmt: skip
# Tracing makes many small objects, and few cycles.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Shrinking a failure could compile for many minutes.
settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None,
    phases=(Phase.explicit, Phase.generate),
)  # fmt: skip
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each program takes memory mappings, and a process that runs out of them crashes."""
    yield
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def optimiser(request):
    name = request.path.relative_to(Path(__file__).parent).as_posix()
    jax.config.update("jax_disable_most_optimizations", not name.startswith(OPTIMISED))


@pytest.fixture(scope="session")
def guangxi():
    return hpv.models.TwoSex.preset("guangxi")


@pytest.fixture(scope="session")
def liuzhou():
    return hpv.models.TwoSex.preset("liuzhou")


@pytest.fixture(scope="session")
def survey():
    return hpv.Observations.counts(
        group=["female", "male"], positive=[107, 30], tested=[2344, 1937]
    )


@pytest.fixture
def quiet():
    """For tests that read a result's cautions instead of catching them as warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hpv.HpvjaxWarning)
        yield


@pytest.fixture
def compilations():
    """The names of the functions that JAX compiles while the test runs."""
    traced = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            traced.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield traced
    jax.monitoring.unregister_event_duration_listener(listen)
