"""Running a model for many parameter sets."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from hpvjax.core.compartments import CompartmentModel
from hpvjax.core.ensemble import Single, one_model
from hpvjax.core.errors import InputError
from hpvjax.core.limits import check_size
from hpvjax.core.model import Model
from hpvjax.core.parameters import Parameter
from hpvjax.core.programme import Programme, as_programme
from hpvjax.core.result import warn_about
from hpvjax.core.solver import Solver, reachable
from hpvjax.core.status import Status
from hpvjax.core.timeline import Timeline
from hpvjax.core.tracing import untraced
from hpvjax.numerics.devices import sharers
from hpvjax.numerics.precision import Numbers, by_precision
from hpvjax.runtime.checkpoint import Checkpoint, Folder
from hpvjax.runtime.chunks import block_size, evaluate, run_job
from hpvjax.runtime.cluster import Client
from hpvjax.runtime.identity import Work
from hpvjax.runtime.ledger import Rows
from hpvjax.solve.figures import Figure, Figures, apply_inputs, input_spec, named_figures
from hpvjax.solve.members import Key, key_data, stable_step
from hpvjax.solve.sweep.leftovers import leftover_cautions
from hpvjax.solve.sweep.problem import UNSETTLED, General, Shared, Stepped
from hpvjax.solve.sweep.result import Sweep

# A stepped kernel is so quick that each call costs as much as a hundred members.
_STEPPED_BLOCK = 8192
_BLOCKS_PER_PIECE = 4
# Beyond this the unrolled equations take longer to compile than they save.
_LARGEST_UNROLLED_STATE = 100


@untraced
def sweep(
    model: Model,
    values: Mapping[str, Numbers],
    programme: Programme | None = None,
    *,
    years: float | None = None,
    outputs: str | Sequence[str] | Mapping[str, Figure] = ("prevalence",),
    tolerance: float | None = None,
    replicates: int | None = None,
    key: Key = 0,
    chunk: int | None = None,
    checkpoint: Folder | None = None,
    client: Client | None = None,
) -> Sweep:
    """Run a model once for each row of `values`, on every core, in bounded memory.

    Args:
        model: The model that gives every value not varied.
        values: Equal columns, by parameter or by `"coverage.GROUP"`, `"doses.GROUP"` or
            `"catch_up.GROUP"`. A data frame or memory-mapped arrays will do.
        programme: Who is vaccinated: before time 0, and in the groups that `values` leaves alone.
        years: When outputs are taken. By default, at equilibrium.
        outputs: Names such as `"prevalence.female"`, `"mean_prevalence"`, `"doses"`, `"r0"` or
            one of the model's quantities; or functions of `(model, programme)` by name.
        tolerance: The solver error allowed: absolute up to 1, relative above. 1e-6 by default,
            and 1e-4 in float32.
        replicates: Runs of a stochastic model for each set. Sets share their random numbers.
        key: A JAX key or a seed.
        chunk: Members on a device at a time. By default it follows the device and its memory.
        checkpoint: A folder in which finished work is kept, and from which a rerun resumes.
        client: A Dask client, to run on a cluster.

    Returns:
        An array for each output, in the order of the rows. A row that is out of bounds, or whose
        run fails, has a `Status` and does not stop the others.

    Raises:
        InputError: For an unknown name, unequal columns, or a checkpoint of other work.

    Examples:
        >>> hpv.sweep(hpv.models.TwoSex(), {"beta_mf": [2.5, 3.5]}, outputs="r0")["r0"].round(2)
        array([0.96, 1.14])
    """
    refusal = "sweep takes one model and columns of values. Simulate an ensemble."
    subject = one_model(model, replicates, refusal)
    columns = _columns(subject, values)
    wanted = named_figures(outputs)
    if tolerance is not None and not tolerance > 0:
        raise InputError(f"tolerance must be above 0, not {tolerance}.")
    if chunk is not None:
        check_size("draws", chunk, name="chunk")
    members = len(next(iter(columns.values())))
    timeline = Timeline.of(subject, as_programme(programme))
    job = _Job(
        Shared(subject, timeline, key_data(key)),
        tuple((name, column.shape[1:]) for name, column in columns.items()),
        Figures.of(subject, list(wanted.values()), years),
        reachable(tolerance or by_precision(1e-6, 1e-4)),
        members,
        chunk,
    )
    rows = run_job(
        job,
        list(columns.values()),
        outputs=2 * len(wanted) + 1,
        blocks=_BLOCKS_PER_PIECE if job.stepped else 1,
        checkpoint=Checkpoint(checkpoint, job),
        client=client,
        tolerance=job.tolerance,
    )
    notes = [] if years is None else timeline.cautions(subject)
    result = Sweep(
        columns,
        {name: rows[:, i] for i, name in enumerate(wanted)},
        {name: rows[:, len(wanted) + i] for i, name in enumerate(wanted)},
        rows[:, -1].astype(np.int8),
        subject.stochastic,
        (*notes, *leftover_cautions(subject, timeline, columns, years, key)),
    )
    warn_about(result)
    return result


@dataclasses.dataclass(frozen=True)
class _Job:
    """Turns rows of inputs into rows of figures, errors and a status."""

    shared: Shared
    inputs: tuple[tuple[str, tuple[int, ...]], ...]
    figures: Figures
    tolerance: float
    members: int
    chunk: int | None

    @functools.cached_property
    def stepped(self) -> bool:
        model = self.shared.model
        supplies = {name: 0.0 for name, _ in self.inputs if name.lower().startswith("doses.")}
        programme = self.shared.programme
        if supplies:
            programme = apply_inputs(model, programme, supplies)[1]
        return (
            isinstance(model, CompartmentModel)
            and not model.timed
            # The kernel steps `flows` itself.
            and all(
                getattr(type(model), name) is getattr(CompartmentModel, name)
                for name in ("trajectory", "rates", "flows_at")
            )
            and not programme.is_rationed(model)
            and programme.change is None
            and self.figures.years is not None
            and self.figures.at_end_only(model)
            and len(model.compartments) * len(model.groups) <= _LARGEST_UNROLLED_STATE
        )

    @functools.cached_property
    def block(self) -> int:
        model = self.shared.model
        if self.stepped:
            # Few members run at once, so each needs only some copies of its row and its results.
            numbers = len(self._specs()) + 2 * len(self.figures.wanted) + 1
            return self.chunk or block_size(_STEPPED_BLOCK, self.members, 64 * numbers)
        preferred = model.batch_size()
        # A model's batch size is what fits in some 64 MB, which says what a member needs.
        # Runs on one network are cheapest together, so devices share out the replicates instead.
        spread = min(sharers(), getattr(model, "replicates", 1))
        return self.chunk or block_size(preferred, self.members * spread, 2**26 // preferred)

    @functools.cached_property
    def step(self) -> float:
        # A third longer than a search's, as every member's error is checked.
        return 4 / 3 * (stable_step(Single.of(self.shared.model)) or 1.0)

    @property
    def general(self) -> General:
        # A sweep reports one time, so the whole run may be a single piece.
        steps = 4096 * math.ceil(self.figures.years or 1)
        solver = Solver(rtol=max(self.tolerance / 100, by_precision(0, 1e-6)), max_steps=steps)
        return General(self.inputs, self.figures, solver)

    def work(self, example: Rows) -> Work:
        def kernels(shared: Shared, block: Array) -> list[Array]:
            stepped = [Stepped(self.inputs, self.figures)(shared, block)] if self.stepped else []
            return [*stepped, self.general(shared, block)]

        # Any step will do: the real one follows from the model, and its last bit from the compiler.
        shared = self.shared._replace(step=1.0) if self.stepped else self.shared
        bounds = [(spec.bounds, spec.positive) for spec in self._specs()]
        return Work(kernels, (shared, example), (self.tolerance, bounds))

    def __call__(self, rows: Rows) -> Rows:
        count = len(self.figures.wanted)
        if np.all(allowed := self._within_bounds(rows)):
            return self._solved(rows)
        results = np.full((len(rows), 2 * count + 1), np.nan, rows.dtype)
        results[:, -1] = Status.OUT_OF_BOUNDS
        if np.any(allowed):
            results[allowed] = self._solved(rows[allowed])
        return results

    def _solved(self, rows: Rows) -> Rows:
        if not self.stepped:
            return evaluate(self.general, self.shared, rows, self.block)
        shared = self.shared._replace(step=self.step, tolerance=self.tolerance)
        results = evaluate(Stepped(self.inputs, self.figures), shared, rows, self.block)
        if np.any(left := results[:, -1] == UNSETTLED):
            block = min(self.block, self.shared.model.batch_size())
            results[left] = evaluate(self.general, self.shared, rows[left], block)
        return results

    def _specs(self) -> list[Parameter]:
        """The declaration of each column of a row."""
        return [
            input_spec(self.shared.model, name)
            for name, shape in self.inputs
            for _ in range(math.prod(shape))
        ]

    def _within_bounds(self, rows: Rows) -> np.ndarray:
        pairs = zip(self._specs(), rows.T, strict=True)
        return np.all([spec.allows(column) for spec, column in pairs], 0)


def _columns(model: Model, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    columns = {}
    for name in values:
        spec = input_spec(model, name)
        column = np.asanyarray(values[name])
        shape = model.value(name).shape if spec.ndim else ()
        if column.dtype.kind not in "fiu" or column.ndim == 0 or column.shape[1:] != shape:
            raise InputError(
                f"values['{name}'] must list a number{' array' * bool(shape)} for each set."
            )
        columns[name] = column
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"values needs one or more columns of equal length, but has {lengths}.")
    check_size("samples", next(iter(lengths.values())), name="The number of sets")
    return columns
