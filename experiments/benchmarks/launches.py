"""Every model and verb compiled for an H100, under release 0.2.0 and under today's code.

XLA's own GPU compiler is given a description of the card, so none is needed and nothing is timed.
`launches_work` has the programs, and says how their kernels are counted.
"""

import importlib.metadata
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from experiments.benchmarks import launches_work
from experiments.benchmarks.kernel import RELEASE, ROOT, unpack
from hpvjax.runtime.resources import cores


def require_compiler() -> None:
    version = importlib.metadata.version("jaxlib")
    try:
        for name in ("jax-cuda13-pjrt", "jax-cuda13-plugin", "nvidia-cuda-nvcc"):
            importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        sys.exit(
            "This benchmark needs the CUDA compiler, but no GPU. Install it with:\n"
            f"pip install jax-cuda13-pjrt=={version} jax-cuda13-plugin=={version} nvidia-cuda-nvcc"
        )


def measured(name: str, source: Path) -> dict[str, Any]:
    # Each side sets JAX up for itself.
    unset = ("XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR")
    own = {key: value for key, value in os.environ.items() if key not in unset}
    paths = os.pathsep.join(filter(None, [str(source), own.get("PYTHONPATH")]))
    # The shapes that suit a GPU, for a single device.
    own |= {"PYTHONPATH": paths, "HPVJAX_PROFILE": "gpu", "JAX_NUM_CPU_DEVICES": "1"}
    command = [sys.executable, "-P", launches_work.__file__, name]
    done = subprocess.run(command, env=own, capture_output=True, text=True, check=False)
    found = {"failed": done.stderr[-500:]} if done.returncode else json.loads(done.stdout)
    print(f"{name}, {'today' if source == ROOT else RELEASE}: {found}", flush=True)
    return found


def run() -> dict[str, Any]:
    require_compiler()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(cores()) as pool:
        unpack(RELEASE, Path(folder))

        def both(name: str) -> dict[str, Any]:
            return {RELEASE: measured(name, Path(folder)), "hpvjax": measured(name, ROOT)}

        found = dict(zip(launches_work.WORK, pool.map(both, launches_work.WORK), strict=True))
    if failed := [name for name, own in found.items() if "failed" in own["hpvjax"]]:
        sys.exit(f"These did not compile for the card: {', '.join(failed)}.")
    return {"card": "NVIDIA H100, described", "programs": found}
