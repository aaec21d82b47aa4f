"""A run's results: in memory, and as a versioned folder of JSON, CSV, NetCDF and pictures."""

import contextlib
import dataclasses
import functools
import io
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from hpvjax.core.errors import HpvjaxWarning, InputError
from hpvjax.core.presentation import Json
from hpvjax.core.wording import printable
from hpvjax.results.export import read_csv, safe_name, text_columns, write_csv, write_workbook
from hpvjax.results.folders import claimed
from hpvjax.results.manifest import FORMAT, MANIFEST, MODEL, MODEL_FORMAT, digest, write_manifest
from hpvjax.results.plain import to_json
from hpvjax.results.staging import staged

if TYPE_CHECKING:
    from hpvjax.core.ensemble import Ensemble
    from hpvjax.core.model import Model
    from hpvjax.core.prices import Cost
    from hpvjax.core.programme import Programme
    from hpvjax.inference.fit.problem import FitProblem
    from hpvjax.inference.observations import Observations

_IN_MANIFEST = ("name", "scenario", "provenance", "text")


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
    """Everything that a scenario produced. Pass it to a verb as a model, or as a programme.

    Attributes:
        name: The scenario's name.
        summary: The contents of `summary.json`.
        scenario: The scenario as it was run, with its defaults and preset filled in.
        provenance: The seed, the data files' hashes, the versions and the hardware.
        text: For each step, its summary `lines` and its `cautions`.
        tables: Tidy tables, by names such as `"simulate-prevalence"`.
        arrays: Each step's labelled arrays.
        plots: PNG images, by name.
        report: The self-contained HTML report.

    Examples:
        >>> _ = Path("s.toml").write_text('model = "two-sex"\\nsimulate.years = 10')
        >>> list(hpv.run("s.toml").plots)
        ['simulate-prevalence']
    """

    name: str
    summary: dict[str, Json]
    scenario: dict[str, Json]
    provenance: dict[str, Json]
    text: dict[str, dict[str, list[str]]]
    tables: dict[str, pd.DataFrame]
    arrays: dict[str, xr.Dataset]
    plots: dict[str, bytes]
    report: str
    _carried: dict[str, Json] | None = None
    _kind: "type[Model] | None" = None

    @property
    def succeeded(self) -> bool:
        """Whether every step converged and was feasible."""
        return bool(self.summary["succeeded"])

    @functools.cached_property
    def model(self) -> "Model":
        """The model with its demography, at the estimates if it was calibrated.

        Raises:
            InputError: If the calibration failed, or a model of your own was not given to `load`.
        """
        from hpvjax.results.carried import model_from

        with self._restoring("model"):
            self._finished("calibrate", "converged")
            return model_from(self._record, self._kind)

    @functools.cached_property
    def ensemble(self) -> "Ensemble | None":
        """The posterior's draws, the accepted sets or the weighted structures, if there are any."""
        from hpvjax.results.carried import ensemble_from

        centre = self.model
        with self._restoring("ensemble"):
            return ensemble_from(self._record, centre)

    @functools.cached_property
    def history(self) -> "Programme":
        """The vaccination that happens anyway, to give a verb as `programme=`."""
        return self._programme("history", lambda: self._record["history"])

    @property
    def programme(self) -> "Programme":
        """The plan that the run came to, with the history.

        It is the schedule or the allocation. Without one it is the strategy that was recommended,
        or else what was simulated.
        One that is infeasible, did not converge or rests on a poor fit comes with a warning.

        Raises:
            InputError: If the run stopped before it chose one.
        """
        for step in ("allocate", "optimise"):
            with self._restoring("programme"):
                self._finished(step)
            if not all(self.summary.get(step, {}).get(f, True) for f in ("feasible", "converged")):
                said = " ".join(self.text[step]["cautions"])
                warnings.warn(f"This plan is no optimum. {said}", HpvjaxWarning, stacklevel=2)
                break
        else:
            if not self.succeeded and "answer" in self.summary:
                warnings.warn(self.summary["answer"], HpvjaxWarning, stacklevel=2)
        return self._programme("programme", lambda: self._record["programme"])

    @property
    def strategies(self) -> dict[str, "Programme"]:
        """Each of the scenario's strategies, with its changes and the history."""
        stored = self._record["strategies"]
        return {
            n: self._programme(f"strategy {n}", functools.partial(stored.get, n)) for n in stored
        }

    @property
    def cost(self) -> "Cost | None":
        """The scenario's `[cost]`, to give a verb as `cost=`."""
        from hpvjax.core.prices import Cost

        with self._restoring("cost"):
            return self._record["cost"] and Cost(**self._record["cost"])

    @functools.cached_property
    def observations(self) -> "Observations":
        """The rows that the run was calibrated to, each under the vaccination that applied to it.

        Raises:
            InputError: If the run has no calibration, or its tables do not settle the rows.
        """
        from hpvjax.results.fitted import observations_of

        with self._restoring("observations"):
            return observations_of(self)

    def fit_problem(self) -> "FitProblem":
        """The run's calibration as `hpvjax.fit_problem` gives it, starting at the estimates.

        Raises:
            InputError: As `observations` does, or if the model no longer predicts what it fitted.
        """
        from hpvjax.results.fitted import problem_of

        model, data = self.model, self.observations
        with self._restoring("problem"):
            return problem_of(self, model, data)

    @functools.cached_property
    def _record(self) -> dict[str, Json]:
        from hpvjax.results.migrate import migrated

        return migrated(self._carried, self.summary, self.scenario, self.tables)

    def _programme(self, name: str, stored: Callable[[], Any]) -> "Programme":
        from hpvjax.results.carried import programme_from

        with self._restoring(name):
            if isinstance(parts := stored(), str):
                raise InputError(f"{parts}.")
            return programme_from(parts)

    def _finished(self, step: str, *flags: str) -> None:
        figures = self.summary.get(step)
        if step in self.scenario and not (figures and all(figures[flag] for flag in flags)):
            raise InputError(
                f"[{step}] failed or was not reached. Read its cautions, and rerun it."
            )

    @contextlib.contextmanager
    def _restoring(self, what: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"The run {self.name} gives no {what}: {error}") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"The {what} of the run {self.name} is damaged ({error}). Run the scenario again."
            ) from None

    def save(self, folder: str | Path, *, force: bool = False) -> None:
        """Write the folder whole or not at all. Earlier results are replaced only by `force`."""
        with claimed(Path(folder), force=force):
            write_run(self, Path(folder))

    def to_excel(self, path: str | Path) -> None:
        """Write every table to one workbook."""
        write_workbook(self.tables, Path(path))

    def __repr__(self) -> str:
        lines = [f"{self.name}: the {self.summary['model']} model"]
        lines += [self.summary[key] for key in ("answer",) if key in self.summary]
        for step in self.text.values():
            lines += [step["lines"][0], *(f"  {line}" for line in step["lines"][1:])]
            lines += [f"  Caution: {caution}" for caution in step["cautions"]]
        return printable("\n".join(lines))


def write_run(run: Run, folder: Path) -> None:
    """Store `run` in a folder that has been claimed."""
    with staged(folder) as new:
        (new / "summary.json").write_text(to_json(run.summary), encoding="utf-8")
        (new / "report.html").write_bytes(run.report.encode())
        if run._carried:
            (new / MODEL).write_text(json.dumps(run._carried, allow_nan=False), encoding="utf-8")
        contents = {
            **{name: getattr(run, name) for name in _IN_MANIFEST},
            "tables": _write_each(new, "tables", "csv", run.tables, write_csv),
            "arrays": _write_each(new, "arrays", "nc", run.arrays, _write_netcdf),
            "plots": _write_each(new, "plots", "png", run.plots, lambda png, p: p.write_bytes(png)),
            "text_columns": {name: text_columns(frame) for name, frame in run.tables.items()},
        }
        write_manifest(new, contents)


def load(folder: str | Path, *, model: "type[Model] | None" = None) -> Run:
    """Open a folder of results. A missing or altered file is an error, never a partial result.

    Args:
        folder: What `hpvjax run` or `Run.save` wrote, under this or an earlier release.
        model: The class, if the run used a model of your own. Results hold no code.

    Returns:
        The run as it was saved, with its `model`, `ensemble` and `programme` ready for any verb.

    Raises:
        InputError: If the folder holds no run, or any of its files has changed.

    Examples:
        >>> _ = Path("s.toml").write_text('model = "two-sex"\\nsimulate.years = 10')
        >>> _ = hpv.run("s.toml", out="kept")
        >>> hpv.load("kept").summary["simulate"]["years"]
        10.0
        >>> hpv.load("kept").model.name
        'two-sex'
    """
    root = Path(folder)
    if not (root / MANIFEST).is_file():
        raise InputError(
            f"{root} is not a folder of hpvjax results: it has no {MANIFEST}. Give the folder that"
            " a run wrote."
        )
    try:
        manifest = json.loads((root / MANIFEST).read_bytes())
        if manifest["format"] != FORMAT:
            raise InputError(
                f"{root} has format {manifest['format']}, and this hpvjax reads {FORMAT}. Upgrade"
                " hpvjax."
            )

        if "runs" in manifest:
            raise InputError(
                f"{root} holds a comparison, not a run. Give the folder that a run wrote."
            )

        def checked(name: str) -> Path:
            path = root / name
            present = root.resolve() in path.resolve().parents and path.is_file()
            if not present or digest(path) != manifest["files"][name]:
                raise InputError(
                    f"{path} is missing, or has changed since the run. Restore it, or run the"
                    " scenario again."
                )
            return path

        carried = json.loads(checked(MODEL).read_bytes()) if MODEL in manifest["files"] else None
        if carried and carried["format"] not in range(1, MODEL_FORMAT + 1):
            raise InputError(
                f"{root / MODEL} has format {carried['format']}, and this hpvjax reads "
                f"{MODEL_FORMAT}. Upgrade hpvjax."
            )
        tables, arrays, plots = (manifest[kind].items() for kind in ("tables", "arrays", "plots"))
        return Run(
            summary=json.loads(checked("summary.json").read_bytes()),
            tables={n: read_csv(checked(file), manifest["text_columns"][n]) for n, file in tables},
            arrays={n: xr.load_dataset(checked(file), engine="h5netcdf") for n, file in arrays},
            plots={n: checked(file).read_bytes() for n, file in plots},
            report=checked("report.html").read_bytes().decode(),
            _carried=carried,
            _kind=model,
            **{name: manifest[name] for name in _IN_MANIFEST},
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{root / MANIFEST} is damaged ({error}). Restore it, or run the scenario again."
        ) from None


def _write_each(
    root: Path, kind: str, suffix: str, items: dict[str, Any], write: Callable[[Any, Path], Any]
) -> dict[str, str]:
    (root / kind).mkdir()
    files: dict[str, str] = {}
    for name, item in items.items():
        stem = f"{kind}/{safe_name(name)}"
        taken = f"{stem}.{suffix}".lower() in map(str.lower, files.values())
        files[name] = f"{stem}-{len(files)}.{suffix}" if taken else f"{stem}.{suffix}"
        write(item, root / files[name])
    return files


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # NetCDF reads a slash as a group, and labels such as "16/18" have one.
    renamed = dataset.rename(
        {n: str(n).replace("/", "_") for n in dataset.variables if "/" in str(n)}
    )
    # In memory, as HDF5 crashes the process when it meets a full disk.
    renamed.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
    path.write_bytes(content.getbuffer())
