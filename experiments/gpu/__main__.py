"""Check and time hpvjax on this machine's GPU and CPU: `python -m experiments.gpu`.

First every piece of work runs once on each device, several at a time, which compiles it and gives
its answers. Then each wide benchmark is timed with the machine to itself. Each step is a process of
its own, and this one never imports JAX, so that no failure loses another step's result.
"""

import argparse
import concurrent.futures
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.gpu import packing
from experiments.gpu.logbook import Logbook
from experiments.gpu.packing import ROOT
from experiments.gpu.work import AGREEMENT, BY_HAND, WIDE

CHECK = [sys.executable, "-m", "hpvjax", "info", "--check"]
FIRST_PASS, TIMINGS = 0.55, 0.95
"""The shares of the time by which the first runs and the timings must end."""


def work(name: str, device: str, *more: str) -> list[str]:
    return [sys.executable, "-m", "experiments.gpu.work", name, device, *more]


def first_runs(
    book: Logbook, devices: Sequence[str], options: Sequence[str], until: float, at_once: int
) -> None:
    def once(name: str, device: str) -> None:
        words = CHECK if name == "check" else work(name, device, *options)
        book.run(f"{name} on the {device}", words, until - time.monotonic())

    # The longest first. The check goes over every device itself.
    steps = [(name, device) for name in AGREEMENT for device in devices]
    steps.insert(len(devices), ("check", devices[0]))
    with concurrent.futures.ThreadPoolExecutor(at_once) as pool:
        try:
            list(pool.map(once, *zip(*steps, strict=True)))
        finally:
            book.stop()
    if "gpu" in devices:
        for name, tolerance in AGREEMENT.items():
            book.compare(f"{name} agrees", f"{name} on the gpu", f"{name} on the cpu", tolerance)


def by_hand(book: Logbook, device: str, options: Sequence[str], until: float) -> None:
    """With no card, Numba's simulator checks the kernel's answers, and only in a rehearsal."""
    if device == "gpu" or "--quick" in options:
        step = f"{BY_HAND} on the {device}"
        timed = ["--time"] * (device == "gpu")
        book.run(step, work(BY_HAND, device, *options, *timed), until - time.monotonic())
        book.compare(f"{BY_HAND} agrees", step, f"sweep on the {device}", AGREEMENT["sweep"])
        if timed:
            book.speedup(f"sweep against {BY_HAND}", "sweep timed on the gpu", step)


def timings(book: Logbook, devices: Sequence[str], options: Sequence[str], until: float) -> None:
    steps = [(n, device) for n in WIDE for device in devices if book.passed(f"{n} on the {device}")]
    for done, (name, device) in enumerate(steps):
        # Up to three times an equal share, so that a slow step leaves time for the others.
        seconds = (until - time.monotonic()) * 3 / (len(steps) - done + 2)
        book.run(f"{name} timed on the {device}", work(name, device, *options, "--time"), seconds)
        if device == "cpu":
            book.speedup(f"{name} speed-up", f"{name} timed on the gpu", f"{name} timed on the cpu")


def measure(out: Path, minutes: float, quick: bool, scratch: Path) -> list[str]:
    """Run every step, and give the names of those that failed."""
    began, seconds = time.monotonic(), 60 * minutes
    carried = packing.unpacked(scratch / "site")
    paths = [str(ROOT), carried.pop("PYTHONPATH", ""), os.environ.get("PYTHONPATH", "")]
    own = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "PYTHONUNBUFFERED": "1",
        # An empty cache, so that first runs compile. Several processes share the card's memory.
        "JAX_COMPILATION_CACHE_DIR": str(scratch / "programs"),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    book = Logbook(out, scratch, carried | dict(os.environ) | own)
    machine = book.run("machine", work("machine", "auto"), seconds / 8)
    if machine["status"] == "ok":
        devices, options = machine["devices"], ["--quick"] * quick
        at_once = max(1, machine["cores"] // 2)
        first_runs(book, devices, options, began + FIRST_PASS * seconds, at_once)
        timings(book, devices, options, began + TIMINGS * seconds)
        by_hand(book, devices[0], options, began + seconds)
    return book.failures()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    usual = os.environ.get("OUT") or ROOT / "experiments" / "output"
    parser.add_argument("--out", type=Path, default=usual, help="for gpu.jsonl and gpu.log")
    parser.add_argument("--minutes", type=float, default=7.5, help="the time allowed in all")
    parser.add_argument("--quick", action="store_true", help="small benchmarks, as a rehearsal")
    parser.add_argument(
        "--pack",
        metavar="PYTHON",
        help="only pack the wheels and sources for an offline machine with this Python, as 3.12",
    )
    given = parser.parse_args()
    if given.pack:
        return packing.pack(given.pack)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        failures = measure(given.out, given.minutes, given.quick, Path(scratch))
    print(f"The results are in {given.out / 'gpu.jsonl'}, and all that was printed in gpu.log.")
    if failures:
        sys.exit(f"These did not succeed: {', '.join(failures)}.")


if __name__ == "__main__":
    main()
