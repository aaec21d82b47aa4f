"""People by age and sex from the numbers in a table."""

import itertools

import numpy as np
from jaxtyping import Float

from hpvjax.core.demography import Population
from hpvjax.data.by_sex import PEOPLE, SEXES, Series, stand_ins
from hpvjax.data.tables import mentions, records
from hpvjax.data.tables.bands import age_entry
from hpvjax.data.tables.headings import Meaning
from hpvjax.data.tables.options import Options
from hpvjax.data.tables.reader import read_table
from hpvjax.data.tables.sources import Source
from hpvjax.data.tables.table import DataTable
from hpvjax.data.tables.units import Units

_PEOPLE = r"popul|pobla|bevolk|people|persons|habitant|resident|census"
_OTHER = (
    rf"{mentions.DEATHS}|\b(births|cases|naissances|casos|\w*migra\w+|\w*employ\w+|living with)\b"
)
_SHARES = r"(?<![\d ]) ?%|per ?cent|\bper 1"


def read_people(source: Source, options: Options, *, yearly: bool) -> DataTable:
    table = read_table(source, options)
    kinds = records.usable(table, _is_people, "the number of people", "value")
    records.select(table, records.prefer(kinds, lambda own: own.shape != "share"))
    if not yearly:
        table.choose_one("year")
    first = table.records[0]["value"]
    if options.unit and not (options.scale and first.meaning.shape == "share"):
        raise table.error(first, "people are not a proportion.", {"unit": None})
    if not any(own.meaning.thing for own in kinds):
        mentions.refuse_subject(table, _OTHER, _PEOPLE, "a population")
        if not options.scale and (said := mentions.mention(table, _SHARES)):
            raise said.refusal(table, "but these must be people. Give scale, the people in 1%.")
    return table


def _is_people(meaning: Meaning) -> bool:
    counted = meaning.form != "rate" and not (meaning.part or meaning.disease)
    return meaning.thing in (None, "people") and counted and meaning.mark != "beside"


def population_of(found: dict[str, Series]) -> Population:
    spans = next(found[sex].spans for sex in (*SEXES, "total") if sex in found)
    for sex, other in itertools.permutations([sex for sex in SEXES if sex in found], 2):
        for span, record in zip(found[sex].spans, found[sex].records, strict=True):
            if span not in found[other].spans:
                raise found[sex].table.error(
                    age_entry(record),
                    f"this age band has a figure for {PEOPLE[sex]}, but none for {PEOPLE[other]}."
                    " Fill it in, or make their bands the same.",
                )
    counts = {sex: _people(own) for sex, own in found.items() if own.spans == spans}
    edges = np.array([spans[0][0], *(span[1] for span in spans)])
    return Population(edges, _each_sex({sex: found[sex] for sex in counts}, counts))


def _people(series: Series) -> Float[np.ndarray, " bands"]:
    table, entries = series.table, [record["value"] for record in series.records]
    counts = np.array(list(map(table.number, entries)))
    if counts.min() < 0:
        raise table.error(entries[counts.argmin()], f"{counts.min():g} people is impossible.")
    sizes = list(map(Units(table, "people").size, entries))
    # The UN writes thousands with decimals, but copies of its files are often in people.
    declared = table.publisher.units.get("people") if table.publisher else None
    whole, unsaid = not np.any(counts % 1), not (table.options.scale or entries[0].meaning.unit)
    changed = whole and counts.max() >= 1000 if declared else declared == "" and not whole
    if unsaid and changed and not (declared and mentions.mention(table, declared)):
        problem = "the UN publishes in thousands, but this file has been changed."
        raise table.error(entries[0], problem, {"scale": 1000}, {"scale": 1})
    if sizes[0] not in (None, 1):
        table.fact(f"The values are multiplied by {sizes[0]:,.0f}")
    return counts * [size or 1 for size in sizes]


def _each_sex(found: dict[str, Series], counts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    given = [sex for sex in SEXES if sex in counts]
    if "total" in counts and given:
        table, rest = found["total"].table, counts["total"] - sum(counts[sex] for sex in given)
        if len(given) == 2 and abs(rest.sum()) > 0.01 * counts["total"].sum():
            table.note("women and men do not add up to the total, which is not used.")
        if len(given) == 1:
            if rest.min() < 0:
                entry = found["total"].records[int(rest.argmin())]["value"]
                raise table.error(
                    entry, f"the total is less than the {PEOPLE[given[0]]}. Correct it."
                )
            (other,) = set(SEXES) - set(given)
            table.note(f"{PEOPLE[other]} are the total less the {PEOPLE[given[0]]}.")
            counts = counts | {other: rest}
        return {sex: counts[sex] for sex in SEXES}
    return {sex: counts[own] / (1 + (own == "total")) for sex, own in stand_ins(found).items()}
