"""An `Assembly` in a process of its own, so that importing and drawing overlap the work."""

import contextlib
import gc
import os
import pickle
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from hpvjax.core.errors import InputError
from hpvjax.results.draft import Draft, Section

_PROGRAM = "from hpvjax.results.scribe import serve; serve()"


class Scribe:
    """Start it early. If its process fails, the same work is done in this one."""

    def __init__(self) -> None:
        self._sections: list[Section] = []
        self._sending = ThreadPoolExecutor(1)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )

    def add(self, section: Section) -> None:
        self._sections.append(section)
        self._sending.submit(self._send, section)

    def write(self, draft: Draft, folder: Path) -> None:
        try:
            self._sending.submit(self._send, (draft, folder)).result()
            assert self._process.stdout is not None
            error, said = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.PickleError):
            from hpvjax.results.assembly import Assembly

            here = Assembly()
            for section in self._sections:
                here.add(section)
            return here.write(draft, folder)
        for warning in said:
            warnings.warn(warning, stacklevel=1)
        if error is not None:
            raise error

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _send(self, message: Any) -> None:
        assert self._process.stdin is not None
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()


class _WithoutDask(PathFinder):
    """Where Dask is installed, xarray imports it only to find that no array is one of its own."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if name in ("dask", "distributed") else super().find_spec(name, path, target)


def serve() -> None:
    """The other process. It ends when its input does."""
    gc.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.meta_path = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
    from hpvjax.report import html
    from hpvjax.results.assembly import Assembly

    assembly, error = Assembly(), None
    with warnings.catch_warnings(record=True) as said, contextlib.suppress(EOFError):
        # These load only when they are first used, which would be after the work.
        import h5netcdf  # noqa: F401
        import h5py  # noqa: F401

        html.template(), html.scripts()

        while isinstance(message := pickle.load(sys.stdin.buffer), Section):
            assembly.add(message)
        try:
            assembly.write(*message)
        except (InputError, OSError) as failure:
            error = failure
        pickle.dump((error, [warning.message for warning in said]), sys.stdout.buffer)
        sys.stdout.flush()
