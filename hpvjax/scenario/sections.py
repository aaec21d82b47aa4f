"""The keys of a scenario file. Ranges are checked by the verbs that these keys go to.

Where a table is the arguments of a function, or the options of a reader, its keys come from there.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Optional, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator
from pydantic_core import PydanticCustomError

from hpvjax.core import interventions
from hpvjax.core.solver import Solver
from hpvjax.data.coverage import COVERAGE
from hpvjax.data.hiv import HIV
from hpvjax.data.life_tables import LIFE_TABLE
from hpvjax.data.observations import OBSERVATIONS
from hpvjax.data.populations import POPULATION
from hpvjax.data.tables.options import Reader
from hpvjax.inference import priors
from hpvjax.policy.schedule.limits import KINDS
from hpvjax.policy.schedule.request import Request

FORMAT = 2
T = TypeVar("T")
Several = Annotated[
    list[T], BeforeValidator(lambda value: value if isinstance(value, list) else [value])
]
"""A list, or one item on its own."""
Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Name = Annotated[str, Lower]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Count = Annotated[int, Field(gt=0)]
Positive = Annotated[float, Field(gt=0)]
ByGroup = float | dict[str, float]
ByYear = float | list[float] | dict[str, float]
# The arguments that a scenario writes otherwise than as the one type that they declare.
_ARGUMENTS = {
    "coverage": float | dict[str, float],
    "ages": int | str | list[int],
    "max_coverage": ByGroup,
    "minimise": Name,
    "maximise": Name,
}
# The readers' options that are not text.
_NUMBERS = ("start_year", "year", "years", "youngest", "per", "scale", "sd", "cv")
_OPTIONS = {"carry_on": bool, "routine_age": int, "type": str | int, "tested": Positive}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known(cls, table: Any) -> Any:
        """Before all else, as a misspelt key explains a missing one."""
        known = cls.model_fields
        if isinstance(table, dict) and (others := [key for key in table if key not in known]):
            raise PydanticCustomError("unknown", "", {"keys": others, "known": list(known)})
        return table

    def given(self, *without: str) -> dict[str, Any]:
        """The keys that have a value, as keyword arguments."""
        return {name: value for name, value in self if value is not None and name not in without}


class File(Section):
    file: str | list[str] | dict[str, str]
    """Demography alone may have a file for each sex."""
    columns: dict[str, str] | None = None
    keep: dict[str, Any] | None = None
    drop: dict[str, Any] | None = None
    ignore: Several[str] | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    unit: str | None = None
    bands: str | None = None
    skip_missing: bool | None = None
    sexes: dict[str, str | int] | None = None


Named = BeforeValidator(lambda value: {"file": value} if isinstance(value, str | list) else value)
"""A file's name stands for a table with only that key."""


def _section(keys: Mapping[str, Any], base: Any = Section) -> Any:
    """`base` with these keys and their types. Each may be left out."""
    fields: Any = {name: (kind | None, None) for name, kind in keys.items()}
    return create_model(base.__name__, __base__=base, **fields)


def _arguments(owner: Any) -> dict[str, Any]:
    """A function's arguments, or a class's fields, that take a number, text or a flag."""
    found = {}
    for name, hint in inspect.get_annotations(owner).items():
        allowed = get_args(Optional[hint])  # noqa: UP045, as a hint may be a string
        if kinds := [kind for kind in (float, int, str, bool) if kind in allowed]:
            found[name] = _ARGUMENTS.get(name, kinds[0])
    return found


def _file(reader: Reader, *without: str) -> Any:
    """A file, with its reader's own options."""
    own = (name for name in reader.own.split() if name not in without)
    return _section({n: float if n in _NUMBERS else _OPTIONS.get(n, str) for n in own}, File)


CoverageFile: Any = _file(COVERAGE)
LifeTableFile: Any = _file(LIFE_TABLE)
PopulationFile: Any = _file(POPULATION)
HivFile: Any = _file(HIV, "quantity")
Interventions: Any = _section(
    {name: Several[_section(_arguments(own))] for name, own in interventions.BY_NAME.items()}  # type: ignore[misc]
)


class Hiv(Section):
    incidence: Annotated[HivFile, Named]
    treatment: Annotated[HivFile, Named] | None = None


class Vaccine(Section):
    types: Several[str] | None = None
    efficacy: Any = None
    waning: Any = None
    protection_years: Any = None
    price: float | None = None


class ScreeningTest(Section):
    positivity: dict[str, float]
    price: float | None = None


class Vaccination(Interventions):
    changes: dict[str, Any] | None = None
    coverage: dict[str, float | list[float]] | None = None
    doses: dict[str, float | list[float]] | None = None
    catch_up: dict[str, float | list[float]] | None = None
    start: float | None = None
    stop: float | None = None
    edges: list[float] | None = None
    decline_by: float | None = None
    every: float | None = None
    data: Annotated[CoverageFile, Named] | None = None
    carry_on: bool | None = None
    """Keep up the history's last routine vaccination."""
    routine: bool | None = None
    """In the history: whether `carry_on` keeps this up."""


DataFile: Any = _section({"vaccination": Several[Vaccination]}, _file(OBSERVATIONS))


class Demography(Section):
    life_table: Annotated[LifeTableFile, Named] | None = None
    population: Annotated[PopulationFile, Named] | None = None
    projection: Annotated[PopulationFile, Named] | None = None


_DISTRIBUTIONS = (priors.Normal, priors.LogNormal, priors.Uniform, priors.Beta, priors.Gamma)
_PARAMETERS = {own.name: float for kind in _DISTRIBUTIONS for own in dataclasses.fields(kind)}


class Prior(_section(_PARAMETERS)):  # type: ignore[misc]
    distribution: Annotated[Literal["normal", "lognormal", "uniform", "beta", "gamma"], Lower]
    interval: Pair | Annotated[Literal["range"], Lower] | None = None
    probability: float | None = None


class Calibrate(Section):
    data: Several[Annotated[DataFile, Named]] = []
    fit: Several[Name] = []
    reuse: str | None = None
    """A folder of results whose calibration stands in for this one."""
    method: Annotated[Literal["gradient", "rejection"], Lower] = "gradient"
    parameters: dict[str, Any] = {}
    priors: dict[str, Prior] = {}
    bounds: dict[str, Pair] = {}
    structures: dict[str, list[Any]] = {}
    vaccination: Several[Vaccination] | None = None
    start_year: float | None = None
    starts: int | None = None
    iterations: Count | None = None
    posterior: Name | None = None
    draws: int | None = None
    chains: Count | None = None
    warmup: Count | None = None
    samples: int | None = None
    replicates: int | None = None
    profile: bool = False


class Cost(Section):
    price: ByGroup | None = None
    convexity: ByGroup | None = None
    doses_per_person: ByGroup | None = None


class _Decision(Section):
    changes: dict[str, Any] | None = None
    groups: Several[str] | None = None
    max_coverage: ByGroup | None = None
    starts: int | None = None
    iterations: Count | None = None
    replicates: int | None = None


class Allocate(_Decision):
    minimise: Name | dict[str, float] | None = None
    doses: float | None = None
    budget: float | None = None


_LIMITS = {name: ByYear if own.yearly else float for name, own in KINDS.items()}


class Optimise(_section(_arguments(Request) | _LIMITS, _Decision)):  # type: ignore[misc]
    years: float
    target: dict[str, float] | None = None
    front: list[float] | None = None
    members: Count | None = None
    choose: dict[str, Interventions] | None = None
    one_of: list[list[str]] | list[str] | None = None


class Simulate(_section(_arguments(Solver))):  # type: ignore[misc]
    years: float = 100
    strategy: str | None = None
    threshold: Positive | None = None
    output: Name = "prevalence"
    initial: list[Any] | None = None
    replicates: int | None = None
    members: Count = 200

    def solver(self) -> Solver:
        return Solver(**self.model_dump(include=set(_arguments(Solver)), exclude_none=True))


class Economics(Section):
    years: float
    effect: Name | None = None
    discount: float | None = None
    willingness_to_pay: float | None = None
    lifetime: bool | None = None
    changes: dict[str, dict[str, Any]] = {}
    replicates: int | None = None
    members: Count = 200


class Sensitivity(Section):
    method: Name | None = None
    outputs: Several[Name] | None = None
    vary: Several[Name] | dict[str, Pair] | None = Field(None, union_mode="left_to_right")
    years: float | None = None
    samples: int | None = None
    replicates: int | None = None


class Sweep(Section):
    vary: Annotated[dict[str, Pair], Field(min_length=1)]
    samples: int = 1000
    outputs: Several[Name] | None = None
    years: float | None = None
    tolerance: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    replicates: int | None = None


class Scenario(Section):
    model: Name | None = None
    format: int = FORMAT
    title: str | None = None
    notes: Several[str] = []
    sources: Several[str] = []
    currency: str | None = None
    country: str | None = None
    """Marks a country's scenario, whose sources and cautions are in `data/sources.csv`."""
    preset: str | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    parameters: dict[str, Any] = {}
    demography: Demography | None = None
    hiv: Hiv | None = None
    uncertain: dict[str, Prior] = {}
    vaccines: dict[str, Vaccine] = {}
    tests: dict[str, ScreeningTest] = {}
    cost: Cost | None = None
    history: Several[Vaccination] | None = None
    vaccination: Several[Vaccination] | None = None
    strategies: dict[Annotated[str, Field(pattern=r"\S")], Several[Vaccination]] = {}
    calibrate: Calibrate | None = None
    allocate: Allocate | None = None
    optimise: Optimise | None = None
    simulate: Simulate | None = None
    economics: Economics | None = None
    sensitivity: Sensitivity | None = None
    sweep: Sweep | None = None
