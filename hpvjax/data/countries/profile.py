"""All that is known or assumed about one country, with where each figure came from."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hpvjax.core.errors import InputError
from hpvjax.data.countries import assumptions, hiv, sources
from hpvjax.data.countries.assumptions import BY_INCOME, HIGH, UPPER_MIDDLE
from hpvjax.data.countries.names import Name, find
from hpvjax.data.countries.sources import DATA_YEAR, Credit
from hpvjax.data.countries.tables import AGES, TYPES, Tables

Level = Literal["national", "regional", "assumed"]
COVERAGE_YEARS = np.arange(2010, 2025)
SURVEYED_AGES = (20, 65)
HIV_PREVALENCE = "HIV prevalence"
_OURS = Credit("hpvjax's own", "")
_CITED = "A published figure, quoted with credit"
_COST_YEAR, _PRICE_YEAR = 2017, 2024
_RAREST_TYPE = 0.02
_MUCH_HIV = 1.0
# IARC's codes for an estimate that rests on no registry in the country.
_METHODS = {
    "3a": "estimated from national deaths",
    "3b": "estimated from national deaths",
    "3c": "estimated from national deaths",
    "4": "estimated from all cancers together",
    "9": "estimated from neighbouring countries",
}


class Input(NamedTuple):
    """A row of the table of sources."""

    input: str
    level: Level
    value: str
    source: str
    year: str
    terms: str


class Profile:
    """Gathers on construction. `inputs` credits each figure, and `cautions` its weakness."""

    def __init__(self, name: Name, tables: Tables) -> None:
        self.code, self.name, self._tables = name.code, name.name, tables
        self.inputs: list[Input] = []
        self.cautions: dict[str, str] = {}
        rates = tables.rows("incidence", name.code)
        if rates.empty:
            raise InputError(
                f"GLOBOCAN has no cancer figures for {name.name}. Start from a similar country "
                "with `hpvjax init --country`, and replace its files."
            )
        self._origin = str(rates["origin"].iloc[0])
        self._locate()
        self._count(name.number)
        self._burden()
        self._types()
        self._prevalence()
        self._debut()
        self._vaccination()
        self._hiv()
        self._screening()
        self._money()

    def _note(
        self, what: str, level: Level, value: str, source: str | Credit = _OURS, year: object = ""
    ) -> None:
        credit = sources.catalogue()[source].credit if isinstance(source, str) else source
        self.inputs.append(Input(what, level, value, credit.source, str(year), credit.terms))

    def _rows(self, source: str, code: str | None = None) -> pd.DataFrame:
        return self._tables.rows(source, code or self.code)

    def _latest(self, source: str, until: int) -> tuple[float, int] | None:
        rows = self._rows(source)
        if rows.empty or (rows := rows[rows["year"] <= until]).empty:
            return None
        return float(rows["value"].iloc[-1]), int(rows["year"].iloc[-1])

    def _locate(self) -> None:
        place = self._rows("places", self._origin).iloc[0]
        self.region, self.continent = str(place["region"]), str(place["continent"])
        self._method = _METHODS.get(str(place["method"]), "from registries")
        if place["income"] in BY_INCOME and self._origin == self.code:
            self.income = str(place["income"])
            self._note("Income group", "national", self.income, "places")
        else:
            self.income = assumptions.UNCLASSIFIED.get(self.code, UPPER_MIDDLE)
            self._note("Income group", "assumed", self.income)
        self.setting = BY_INCOME[self.income]

    def _count(self, number: int) -> None:
        parts = [self._tables.rows(source, number) for source in ("population", "projection")]
        self.people = pd.concat(parts).drop(columns="code").sort_values(["year", "age"]).astype(int)
        now = self.people[self.people["year"] == DATA_YEAR]
        if len(now) != len(AGES):
            raise InputError(f"The UN's projections have no population for {self.name}.")
        self.women = now["female"].to_numpy(float)
        self.population = float(now[["female", "male"]].sum().sum())
        value = f"{self.population:,.0f} people, projected to {self.people['year'].max()}"
        self._note("Population", "national", value, "population", DATA_YEAR)

    def _burden(self) -> None:
        self.incidence, mortality = (
            self._rows(source)[list(map(str, AGES))].to_numpy(float)[0]
            for source in ("incidence", "mortality")
        )
        self.cases, self.deaths = self.incidence * self.women, mortality * self.women
        copied, method = self._origin != self.code, self._method
        if copied:
            method = f"at the rates of {find(self._origin).name}"
        borrowed = copied or "neighbour" in method
        cases, deaths = self.cases.sum(), self.deaths.sum()
        level: Level = "regional" if borrowed else "national"
        self._note("Incidence", level, f"{cases:,.0f} cases, {method}", "incidence", DATA_YEAR)
        self._note("Mortality", level, f"{deaths:,.0f} deaths", "mortality", DATA_YEAR)
        if borrowed:
            self.cautions["Incidence"] = (
                f"The cancer figures are not {self.name}'s own: they are {method}. The results can "
                "be no better than that guess."
            )

    def _types(self) -> None:
        level: Level
        source: str | Credit = f"types_{self.code}"
        if not (own := self._tables[f"types_{self.code}"]).empty:
            shares, level, year = own["value"].to_numpy(float), "national", own["year"].iloc[0]
        elif not (rows := self._rows("types", self._origin)).empty:
            shares, level, year = rows[list(TYPES)].to_numpy(float)[0], "regional", 2012
            source = "types"
        else:
            shares, level, year = np.array(assumptions.WORLD_TYPES), "assumed", 2024
            source = Credit("The world's, from Wei 2024, Lancet 404:435", _CITED)
        # A zero means that those types were not counted, and some files do not sum to 1.
        shares = shares.clip(_RAREST_TYPE)
        self.types = shares / shares.sum()
        self._note("Types in cancer", level, f"{self.types[:2].sum():.0%} 16 or 18", source, year)

    def _prevalence(self) -> None:
        level: Level
        source: str | Credit = f"prevalence_{self.code}"
        if not (own := self._tables[f"prevalence_{self.code}"]).empty:
            ages = np.arange(*SURVEYED_AGES)
            bands = (np.searchsorted(own["age"], ages, "right") - 1).clip(0)
            value = np.average(own["value"].to_numpy()[bands], weights=self.women[ages // 5])
            level, year = "national", own["year"].iloc[0] if "year" in own else "not stated"
        else:
            known = assumptions.PREVALENCE
            found = known.get(self.region) or known.get(self.continent)
            value, paper = found or assumptions.WORLD_PREVALENCE
            level, source = "regional" if found else "assumed", Credit(paper, _CITED)
            year = paper.partition(",")[0][-4:]
        self.prevalence, self.surveyed = float(value), level == "national"
        self._note("HPV prevalence in women", level, f"{value:.1%}", source, year)

    def _debut(self) -> None:
        surveys, places = self._tables["debut"], self._tables["places"]
        near = surveys[surveys["code"].isin(places["code"][places["region"] == self.region])]
        level: Level = "national"
        if (rows := self._rows("debut")).empty and len(near) > 1 and self.income != HIGH:
            rows, level = near, "regional"
        if rows.empty:
            (median, spread), level = assumptions.debut(self.continent, self.region), "assumed"
        else:
            median, spread = rows[["median", "spread"]].median()
        self.debut = float(np.clip(median, 14, 25)), float(np.clip(spread, 1, 3.5))
        self.debut_known = level == "national"
        credit = (_OURS, "") if rows.empty else ("debut", "not stated")
        self._note("Age at first sex", level, f"median {self.debut[0]:.1f}", *credit)

    def _vaccination(self) -> None:
        what, rows = "Vaccination so far", self._rows("coverage")
        if rows.empty:
            self.coverage = np.zeros(len(COVERAGE_YEARS))
            if self.income == HIGH:
                self._note(what, "assumed", "none")
                self.cautions[what] = (
                    "No vaccination so far is assumed, for want of figures. If there has been "
                    "some, put it in data/coverage.csv."
                )
            else:
                self._note(what, "national", "none reported", "coverage", COVERAGE_YEARS[-1])
        else:
            # A year with no report, once a programme has begun, is like those around it.
            shares = np.interp(COVERAGE_YEARS, rows["year"], rows["value"], left=0) / 100
            self.coverage = shares.clip(0, 1)
            value = (
                f"first dose in {shares[-1]:.0%} of girls, since {rows['year'].iloc[0]}. Campaigns "
                "and boys are left out, which flatters a new catch-up where they have happened"
            )
            self._note(what, "national", value, "coverage", rows["year"].iloc[-1])
        for _, row in self._rows("programmes").iterrows():
            value = f"{row['sexes']}, age {row['ages']}, {row['doses']}; not an input to the model"
            self._note("National schedule", "national", value, "programmes", COVERAGE_YEARS[-1] + 1)
        self._note("Vaccine", "assumed", "one dose at 9, against 16 and 18, protecting for life")

    def _hiv(self) -> None:
        self.hiv: dict[str, pd.DataFrame] = {}
        if (found := self._latest("hiv", DATA_YEAR)) is None:
            self._note(HIV_PREVALENCE, "assumed", "no figure; taken as too rare to matter")
            return
        self._note(HIV_PREVALENCE, "national", f"{found[0]:g}% at 15 to 49", "hiv", found[1])
        if found[0] < _MUCH_HIV:
            return
        if art := self._latest("art", DATA_YEAR):
            self._note("HIV treatment", "national", f"{art[0]:g}% on ART", "art", art[1])
        if art and not (rates := self._rows("hiv_incidence")).empty:
            self.hiv["hiv_incidence"] = hiv.incidence(rates, self._rows("hiv"), self.women)
            self.hiv["hiv_treatment"] = hiv.treatment(self._rows("art"))
            first, last = rates["year"].iloc[[0, -1]]
            value = f"by sex and age; before {first}, inferred from prevalence"
            self._note("HIV incidence", "national", value, "hiv_incidence", last)
        self.cautions[HIV_PREVALENCE] = (
            f"{found[0]:g}% of adults have HIV, which multiplies the risk of cervical cancer. "
            "Without [hiv] in the scenario, the fit spreads that risk over all women and keeps it "
            "for ever, which overstates future cancers if HIV declines."
        )

    def _screening(self) -> None:
        if (
            self.income == HIGH
            and self.region == "Western Asia"
            and self.code not in ("CYP", "ISR")
        ):
            # The Gulf states screen far fewer women than other rich countries.
            self.setting = self.setting._replace(screened=(0.03, 0.25))
        (low, high), years = self.setting.screened, self.setting.screening_interval
        value = f"{low:.0%} to {high:.0%} of women effectively screened every {years:g} years"
        self._note("Screening so far", "assumed", value)
        self._note("Cancer treatment", "assumed", "a prior by income group, fitted to deaths")
        self._note("Partner rates and natural history", "assumed", "the model's, scaled by the fit")
        if high >= 0.5:
            self.cautions["Screening so far"] = (
                "Screening has already lowered incidence here, by an amount that is assumed. The "
                "fit takes it as long established, and every plan keeps it: without it there would "
                "be more cancer, and vaccination would avert more."
            )

    def _money(self) -> None:
        setting = self.setting
        if gdp := self._latest("gdp", _PRICE_YEAR):
            self._note("GDP a head", "national", f"{gdp[0]:,.0f} US dollars", "gdp", gdp[1])
        else:
            self._note("GDP a head", "assumed", f"{setting.gdp:,.0f} US dollars")
        self.gdp = gdp[0] if gdp else setting.gdp
        what, costs, rises = (
            "Cost of a cancer",
            self._rows("cancer_cost"),
            self._rows("inflation", "USA"),
        )
        if self.income == HIGH or costs.empty:
            # WHO-CHOICE's figure is far too low for a rich country.
            rich = self.income == HIGH
            self.cancer_cost = assumptions.RICH_CANCER_COST * self.gdp if rich else setting.cancer
            self._note(what, "assumed", f"{self.cancer_cost:,.0f} US dollars")
        else:
            rises = rises[rises["year"].between(_COST_YEAR + 1, _PRICE_YEAR)]
            self.cancer_cost = float(costs["value"].iloc[0] * (1 + rises["value"] / 100).prod())
            year = _COST_YEAR + len(rises)
            value = f"{self.cancer_cost:,.0f} US dollars of {year}"
            self._note(what, "regional", value, "cancer_cost", _COST_YEAR)
        prices = {"a dose": setting.dose, "a screen": setting.screen}
        for what, price in (prices | {"treating precancer": setting.precancer}).items():
            self._note(f"Price of {what}", "assumed", f"{price:g} US dollars")
        self.willingness_to_pay = assumptions.WILLINGNESS_TO_PAY * self.gdp
        self._note("Worth of a DALY", "assumed", f"{self.willingness_to_pay:,.0f} US dollars")
