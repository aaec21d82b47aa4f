"""Running each step as a process with a time limit, and writing its result as soon as it ends."""

import contextlib
import datetime
import json
import math
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Record = dict[str, Any]
RESULT = "RESULT "
"""Begins the line on which a step prints its figures, as JSON."""


def _end(process: "subprocess.Popen[bytes]") -> None:
    # The step's whole group, or a process that it started could go on holding the card.
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


class Logbook:
    """Adds a line to `gpu.jsonl` for each result, and what its step printed to `gpu.log`."""

    def __init__(self, out: Path, scratch: Path, environment: Mapping[str, str]) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self._out, self._scratch, self._environment = out, scratch, environment
        self._began = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self._records: dict[str, Record] = {}
        self._running: set[subprocess.Popen[bytes]] = set()
        self._writing = threading.Lock()

    def run(self, step: str, words: Sequence[str], seconds: float) -> Record:
        if seconds <= 0:
            return self._write(step, {"status": "no time left"})
        folder, began = Path(tempfile.mkdtemp(dir=self._scratch)), time.monotonic()
        with (folder / "printed").open("wb") as printed:
            process = subprocess.Popen(
                words, cwd=folder, env=self._environment, stdout=printed, stderr=printed,
                process_group=0,
            )  # fmt: skip
        self._running.add(process)
        try:
            code = process.wait(seconds)
            record: Record = {"status": "failed", "exit": code} if code else {"status": "ok"}
        except subprocess.TimeoutExpired:
            record = {"status": "timed out"}
        finally:
            _end(process)
            self._running.discard(process)
            process.wait()
        record["wall_seconds"] = round(time.monotonic() - began, 1)
        text = (folder / "printed").read_text(errors="replace")
        if record["status"] != "ok":
            record["last_lines"] = [line[:300] for line in text.splitlines()[-5:]]
        else:
            for line in text.splitlines():
                record |= json.loads(line.removeprefix(RESULT)) if line.startswith(RESULT) else {}
        return self._write(step, record, text)

    def stop(self) -> None:
        """End the steps that are running, which Ctrl-C does not reach."""
        for process in list(self._running):
            _end(process)

    def passed(self, step: str) -> bool:
        return step in self._records and self._records[step]["status"] == "ok"

    def compare(self, step: str, first: str, second: str, tolerance: float) -> None:
        """Record whether two steps' answers are within `tolerance`, relative to the larger."""
        if self.passed(first) and self.passed(second):
            ours, theirs = (self._records[name]["answers"] for name in (first, second))
            gaps = [
                abs(a - b) / (max(abs(a), abs(b)) or 1) for a, b in zip(ours, theirs, strict=True)
            ]
            gap = math.nan if any(map(math.isnan, gaps)) else max(gaps)
            status = "ok" if gap <= tolerance else "disagrees"
            self._write(step, {"status": status, "largest_gap": gap, "tolerance": tolerance})

    def speedup(self, step: str, first: str, second: str) -> None:
        """Record how many times quicker the first step was than the second."""
        if self.passed(first) and self.passed(second):
            ratio = self._records[second]["seconds"] / self._records[first]["seconds"]
            self._write(step, {"status": "ok", "speedup": ratio})

    def failures(self) -> list[str]:
        return [step for step in self._records if not self.passed(step)]

    def _write(self, step: str, record: Record, printed: str = "") -> Record:
        with self._writing:
            self._records[step] = record
            with (self._out / "gpu.jsonl").open("a", encoding="utf-8") as file:
                print(json.dumps({"run": self._began, "step": step, **record}), file=file)
            with (self._out / "gpu.log").open("a", encoding="utf-8") as file:
                print(f"== {self._began}, {step}: {record['status']}\n{printed}", file=file)
            shown = {name: value for name, value in record.items() if name != "answers"}
            print(f"{step}: {json.dumps(shown)}", flush=True)
        return record
