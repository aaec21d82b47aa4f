"""The keys of a scenario file. Ranges are checked by the verbs that these keys go to."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model

from hpvjax.policy.schedule.limits import KINDS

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
ByGroup = float | dict[str, float]
ByYear = float | list[float] | dict[str, float]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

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


class CoverageFile(File):
    start_year: float | None = None
    country: str | None = None
    dose: str | None = None
    group: str | None = None
    carry_on: bool | None = None
    routine_age: int | None = None
    gaps: str | None = None


class LifeTableFile(File):
    quantity: str | None = None
    sex: str | None = None
    per: float | None = None


class PopulationFile(File):
    sex: str | None = None
    scale: float | None = None


class HivFile(File):
    sex: str | None = None
    age: str | None = None
    per: float | None = None


class Hiv(Section):
    incidence: Annotated[HivFile, Named]
    treatment: Annotated[HivFile, Named] | None = None


class _Lever(Section):
    coverage: float | dict[str, float]
    start: int | None = None
    stop: int | None = None
    ramp: int | None = None
    price: float | None = None


class _ByAge(_Lever):
    ages: int | str | list[int]
    year: int | None = None
    only: str | None = None


class _Vaccine(_ByAge):
    coverage: float | dict[str, float] | None = None  # type: ignore[assignment]
    """Beside a file of coverage, it is the file's."""
    ages: int | str | list[int] | None = None  # type: ignore[assignment]
    sex: str | None = None
    product: str | None = None
    doses: int | None = None
    among: str | None = None
    delivery: float | None = None
    supply: float | None = None


class _Screen(_ByAge):
    every: int | None = None
    test: str | None = None
    triage: str | None = None
    lost: float | None = None


class Interventions(Section):
    """Each key is the function of that name."""

    vaccination: Several[_Vaccine] | None = None
    screening: Several[_Screen] | None = None
    treatment: Several[_Lever] | None = None
    therapeutic_vaccination: Several[_ByAge] | None = None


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


class DataFile(File):
    quantity: str | None = None
    sex: str | None = None
    group: str | None = None
    site: str | None = None
    type: str | int | None = None
    year: float | None = None
    youngest: float | None = None
    tested: Annotated[float, Field(gt=0)] | None = None
    sd: float | None = None
    cv: float | None = None
    age: str | None = None
    years: float | None = None
    per: float | None = None
    scale: float | None = None
    vaccination: Several[Vaccination] | None = None


class Demography(Section):
    life_table: Annotated[LifeTableFile, Named] | None = None
    population: Annotated[PopulationFile, Named] | None = None
    projection: Annotated[PopulationFile, Named] | None = None


class Prior(Section):
    distribution: Annotated[Literal["normal", "lognormal", "uniform", "beta", "gamma"], Lower]
    interval: Pair | Annotated[Literal["range"], Lower] | None = None
    probability: float | None = None
    mean: float | None = None
    sd: float | None = None
    median: float | None = None
    sigma: float | None = None
    low: float | None = None
    high: float | None = None
    a: float | None = None
    b: float | None = None
    shape: float | None = None
    rate: float | None = None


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


_LIMITS: Any = {n: ((ByYear if own.yearly else float) | None, None) for n, own in KINDS.items()}
_Limited: Any = create_model("Limited", __base__=_Decision, **_LIMITS)


class Optimise(_Limited):
    years: float
    minimise: Name | None = None
    prevalence_below: float | None = None
    target: dict[str, float] | None = None
    hold: float | None = None
    probability: float | None = None
    period: float | None = None
    start: float | None = None
    until: float | None = None
    discount: float | None = None
    front: list[float] | None = None
    lifetime: bool | None = None
    members: Count | None = None
    choose: dict[str, Interventions] | None = None
    one_of: list[list[str]] | list[str] | None = None
    keep_coverage: bool | None = None
    maximise: Name | None = None
    willingness_to_pay: float | None = None


class Simulate(Section):
    years: float = 100
    strategy: str | None = None
    threshold: Annotated[float, Field(gt=0)] | None = None
    output: Name = "prevalence"
    initial: list[Any] | None = None
    replicates: int | None = None
    members: Count = 200
    rtol: float | None = None
    atol: float | None = None
    max_steps: int | None = None
    step: float | None = None

    def solver_options(self) -> dict[str, Any]:
        others = ("years", "strategy", "threshold", "output", "initial", "replicates", "members")
        return self.given(*others)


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
