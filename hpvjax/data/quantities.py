"""What a row of observations measures, from all that the file and the user say about it."""

import functools
import re
from pathlib import PurePath

from hpvjax.core.errors import InputError, match_name
from hpvjax.data import periods
from hpvjax.data.tables import cells, headers, layouts
from hpvjax.data.tables.grid import Cell
from hpvjax.data.tables.table import DataTable, Entry, Record
from hpvjax.data.wording import (
    ANY,
    CANCER,
    CASES,
    COUNTS,
    DEATHS,
    NAMES,
    STANDARDISED,
    allowed_by,
    crude_rate,
    family,
    says_cancer,
    subject_of,
)
from hpvjax.inference.observations import PROPORTIONS, RATES, SHARES

_GBD_MEASURES = {"deaths": DEATHS, "mortality": DEATHS, "incidence": CASES}
_GBD_METRICS = {"number": frozenset(COUNTS), "rate": frozenset(RATES)}
_BARE_CASES = ("cases", "cas", "casos", "numberofcases", "nombredecas", "numerodecasos")
_IARC = (layouts.CANCER_TODAY, layouts.CANCER_OVER_TIME)


def stated_quantity(name: str | None) -> str | None:
    return name and (named(name) or match_name("quantity", name, NAMES))


@functools.lru_cache(maxsize=1024)
def named(cell: Cell) -> str | None:
    """The quantity that a cell names in full."""
    word = cells.plain(cell).removeprefix("total")
    return next(
        (q for q, others in NAMES.items() if word in (cells.plain(q), *others.split())), None
    )


def says_standardised(record: Record) -> bool:
    """Whether a row's age is `Age-standardized`, as IHME writes it."""
    return "age" in record and allowed_by(record["age"].cell) == frozenset(STANDARDISED)


def measured(record: Record, quantity: str) -> Entry:
    """The entry that holds a row's number: a rate's own column, and otherwise any count."""
    count, value = record.get("positive"), record.get("value")
    if count and value:
        return value if quantity in RATES or cells.is_missing(count.cell) else count
    return count or record["value"]


def names_quantities(table: DataTable) -> bool:
    """Whether the `quantity` column is one. A column called `name` may hold a study's name."""
    return table.has("quantity") and any(map(named, table.values("quantity")))


def choose_cause(table: DataTable) -> None:
    """Keep cervical cancer, where a file says which disease each row is about."""
    if not table.has("cause") or not (table.layout or table.has("metric")):
        return
    others = [
        r
        for r in table.records
        if not re.search("cervi|colde|cuello|colodo", cells.plain(r["cause"].cell))
    ]
    if len(others) == len(table.records):
        raise table.error(
            others[0]["cause"],
            f"'{cells.text(others[0]['cause'].cell)}' is not cervical cancer, the only disease"
            " whose cases and deaths can be fitted. Choose or download its rows.",
        )
    table.leave_out(others, "for causes other than cervical cancer")


def row_quantities(table: DataTable, stated: str | None) -> list[str]:
    """Each record's quantity."""
    by_name = table.has("quantity") and (
        names_quantities(table) or not (stated or table.has("tested"))
    )
    known: dict[tuple[object, ...], str] = {}
    found = []
    for record in table.records:
        labels = (record[role].cell for role in ("quantity", "measure", "metric") if role in record)
        key = (
            *labels,
            says_standardised(record),
            *(record[r].heading for r in ("value", "positive") if r in record),
        )
        if key not in known:
            known[key] = _quantity(table, record, stated, by_name)
        found.append(known[key])
    _check_rows(table, found)
    return found


def _quantity(table: DataTable, record: Record, stated: str | None, by_name: bool) -> str:
    possible = CANCER if table.layout in (layouts.GBD, *_IARC) else ANY
    for entry, words, allowed in _labels(table, record, by_name and not stated):
        if stated and stated not in allowed:
            keep = ", or choose rows with keep" * any(
                other.heading == entry.heading and other.cell != entry.cell
                for own in table.records
                for other in own.values()
            )
            raise table.error(
                entry,
                f"the file says '{words}', so this row is not {stated}. Leave out quantity{keep}.",
            )
        if not possible & allowed:
            raise table.error(
                entry, f"'{words}' disagrees with the row's other labels. Correct it."
            )
        possible &= allowed
    quantity = stated or _likeliest(table, record, possible)
    entry = measured(record, quantity)
    if quantity not in possible:
        raise table.error(entry, f"this file is about cancer, not {quantity}. Leave out quantity.")
    if quantity not in PROPORTIONS and re.search("cumul|lifetime", cells.plain(entry.heading)):
        raise table.error(entry, "a cumulative figure cannot be fitted. Choose a yearly one.")
    if table.layout is layouts.GBD and not stated and not table.has("metric"):
        raise table.error(
            entry, "no metric says whether this is a number or a rate. Give quantity."
        )
    _check_title(table, entry, quantity)
    subject = _subject(table, record)
    # `Cases` under a title of deaths are cases of death, once the user says so.
    if stated in DEATHS and subject == DEATHS and cells.plain(entry.heading) in _BARE_CASES:
        entry = entry._replace(heading=f"{entry.heading} (deaths)")
    else:
        _check_subject(table, entry, quantity, subject, stated)
    unsaid = table.layout in _IARC and not table.has("measure")
    if stated and unsaid and stated not in (_event_in_title(table) or ANY):
        table.note(f"{table.name} is read as {stated}, although its name suggests otherwise.")
    allowed, counted = _said(record, entry), measured(record, quantity) is record.get("positive")
    # Cases and the person-years behind them make a rate.
    if quantity in RATES and counted and "exposure" in record:
        allowed = frozenset().union(*map(family, allowed & set(COUNTS))) - set(STANDARDISED)
    elif counted:
        if quantity in RATES and quantity not in STANDARDISED and allowed & family(quantity):
            raise table.error(
                entry,
                f"these are counts, and {quantity} needs their person-years. Name that column in"
                " columns, as exposure, or leave out quantity.",
            )
        allowed -= frozenset(RATES)
    elif allowed == frozenset(SHARES):
        # A prevalence is a share too.
        allowed = frozenset(PROPORTIONS)
    if quantity not in allowed:
        fix = "Leave out quantity" if stated else "Correct one of them"
        raise table.error(
            entry,
            f"the heading says that this is not {quantity}. {fix}, or name the right column in"
            " columns.",
        )
    return quantity


def _said(record: Record, entry: Entry) -> frozenset[str]:
    """What a heading allows. Beside a unit such as `n`, `Incidence` is a number of cases."""
    counted = "metric" in record and headers.says_count(f"({record['metric'].cell})")
    return allowed_by(entry.heading + " (n)" * counted)


def _subject(table: DataTable, record: Record) -> frozenset[str]:
    """What the title speaks of, unless each row says what it is."""
    labels = (record[role].cell for role in ("quantity", "measure") if role in record)
    labelled = any(named(cell) or subject_of(cells.text(cell)) for cell in labels)
    return frozenset() if labelled or table.layout in _IARC else subject_of(table.title)


def _check_subject(
    table: DataTable, entry: Entry, quantity: str, subject: frozenset[str], stated: str | None
) -> None:
    if not subject or quantity in subject or quantity not in CANCER | {"prevalence"}:
        return
    about = {DEATHS: "deaths", CASES: "new cases", CANCER: "cancer"}.get(subject, "prevalence")
    own, surveyed = allowed_by(entry.heading), quantity == "prevalence" and table.has("tested")
    if stated and own & subject and not surveyed and cells.plain(entry.heading) not in _BARE_CASES:
        raise table.error(
            entry,
            f"the title speaks of {about}, so this is not {quantity}. Leave out quantity, or"
            " correct the title.",
        )
    if not stated and quantity in CANCER and subject <= CANCER:
        other = next(
            name for name in NAMES if name in subject and (name in RATES) == (quantity in RATES)
        )
        headed = cells.plain(entry.heading) in _BARE_CASES or any(
            allowed_by(heading) <= subject for heading in table.spare
        )
        fix = f'give quantity = "{other}"' if headed else "correct the heading"
        raise table.error(
            entry,
            f"the title speaks of {about}, but the heading does not. If the title is right, {fix};"
            f' if the heading is, give quantity = "{quantity}".',
        )
    table.note(f"{table.name} is read as {quantity}, although its title speaks of {about}.")


def _check_title(table: DataTable, entry: Entry, quantity: str) -> None:
    """A title may describe the values, or only the study that they come from."""
    scale = headers.stated_scale(table.title)
    if quantity in COUNTS and scale and scale.per and not table.has("metric"):
        if allowed_by(entry.heading) == ANY:
            raise table.error(
                entry,
                f"the title says '{scale.words}', so this is not {quantity}. Give quantity as"
                " cancer_incidence or cancer_mortality.",
            )
        table.note(f"{table.name} is read as counts, although its title says '{scale.words}'.")
    numbered = re.search(r"\b(number|nombre|numero) (of|de) ", cells.unaccented(table.title))
    bare = re.fullmatch(r"(inciden|mortali)\w+", cells.unaccented(entry.heading))
    if quantity in RATES and numbered and bare and not allowed_by(table.title) & set(RATES):
        table.note(f"{table.name} is read as rates, although its title speaks of numbers.")
    crude = quantity in RATES and quantity not in STANDARDISED and not table.has("age")
    if crude and allowed_by(table.title) <= frozenset(STANDARDISED):
        table.note(f"{table.name} is read as crude rates, although its title says standardised.")


def _labels(
    table: DataTable, record: Record, must_be_known: bool
) -> list[tuple[Entry, str, frozenset[str]]]:
    """Each cell that says what a row measures, with its words and the quantities they allow."""
    found = []
    if entry := record.get("quantity"):
        name = table.read(entry, named) if must_be_known else named(entry.cell)
        if must_be_known and not name:
            known = [value for value in table.values("quantity") if named(value)]
            fix = (
                f"Choose the others, as {table.keeping(**{entry.heading: known})}"
                if known
                else f"Give quantity, one of {', '.join(NAMES)}"
            )
            raise table.error(entry, f"'{cells.text(entry.cell)}' is not a known quantity. {fix}.")
        # Beside a metric, `Deaths` and `Incidence` say what happened, and not how it is counted.
        if "metric" in record and cells.plain(entry.cell) in _GBD_MEASURES:
            found.append((entry, _GBD_MEASURES[cells.plain(entry.cell)]))
        else:
            found.append((entry, frozenset([name]) if name else allowed_by(entry.cell)))
    for role, meanings in (("measure", _GBD_MEASURES), ("metric", _GBD_METRICS)):
        if not (entry := record.get(role)):
            continue
        word = cells.plain(entry.cell)
        if table.layout in (layouts.GBD, *_IARC) and word not in meanings:
            usable = [value for value in table.values(role) if cells.plain(value) in meanings]
            fix = (
                f"Choose rows, as {table.keeping(entry._replace(cell=usable[0]))}"
                if usable
                else "Download deaths or incidence, as numbers or rates"
            )
            raise table.error(entry, f"'{cells.text(entry.cell)}' cannot be fitted. {fix}.")
        exact = table.layout in (layouts.GBD, *_IARC) or (role == "measure" and "metric" in record)
        counted = role == "metric" and headers.says_count(f"({entry.cell})")
        said = allowed_by("number" if counted else entry.cell)
        found.append((entry, (exact and meanings.get(word)) or said))
    if says_standardised(record):
        found.append((record["age"], frozenset(STANDARDISED)))
    elif table.layout is layouts.GBD and "age" in record:
        found.append((record["age"], ANY - frozenset(STANDARDISED)))
    return [(entry, cells.text(entry.cell), allowed) for entry, allowed in found]


def _likeliest(table: DataTable, record: Record, possible: frozenset[str]) -> str:
    if "status" in possible and table.has("status") and not table.has("tested"):
        return "status"
    count, value = record.get("positive"), record.get("value")
    entry = value or record["positive"]
    said = _said(record, entry)
    if count and not table.has("tested") and said & CASES and (said & DEATHS or not value):
        # A count is read rather than a rate beside it that does not say what it is a rate of.
        words = cells.plain(count.heading) + cells.plain(record.get("measure", count).cell)
        if table.layout in _IARC or re.search("cas|cancer", words) or says_cancer(count.heading):
            said, entry = allowed_by(count.heading) & frozenset(COUNTS), count
    elif count and not table.has("tested") and said <= DEATHS and "cas" in count.heading.lower():
        # Cases come before deaths, as they do among counts or among rates.
        if not allowed_by(count.heading) & DEATHS and _subject(table, record) != DEATHS:
            said, entry = frozenset(["cancer_cases"]), count
    elif count and table.has("tested") and allowed_by(count.heading) == ANY:
        said = said & frozenset(PROPORTIONS) or frozenset(PROPORTIONS)
    options = possible & said or possible
    subject, titled = _subject(table, record), allowed_by(table.title)
    likeliest = next(name for name in NAMES if name in options)
    if options & subject and likeliest not in subject and not table.has("status"):
        options = options & subject & titled or options & subject
        likeliest = next(name for name in NAMES if name in options)
        table.note(f"{table.name}: '{entry.heading}' is read as {likeliest}, from the title.")
    if not options & frozenset(PROPORTIONS) and options & CASES and options & DEATHS:
        options &= _event_of(table)
    quantity = next(name for name in NAMES if name in options)
    lived = "exposure" in record and periods.are_person_years(record["exposure"])
    if not (quantity in COUNTS and count and lived) or table.has("metric"):
        return quantity
    rate = crude_rate(quantity)
    if value and rate not in allowed_by(value.heading):
        return quantity
    table.note(
        f"{table.name}: '{count.heading}' over '{record['exposure'].heading}' is read as {rate}."
        f' To fit the counts instead, give quantity = "{quantity}".'
    )
    return rate


def _event_in_title(table: DataTable) -> frozenset[str] | None:
    around = cells.unaccented(f"{table.title} {PurePath(table.name).name}")
    deaths = re.search("mort|death|deces|muertes|obitos|defunc", around)
    cases = re.search("incid|-inc-", around)
    return None if bool(deaths) == bool(cases) else DEATHS if deaths else CASES


def _event_of(table: DataTable) -> frozenset[str]:
    """Cases or deaths, for a table whose own cells do not say."""
    deaths = _event_in_title(table) == DEATHS
    taken, other = ("deaths", "cancer_cases") if deaths else ("new cases", "cancer_deaths")
    table.note(
        f"{table.name}: its columns do not say whether they are of new cases or of deaths. They"
        f" are taken as {taken}: otherwise give quantity, such as {other}."
    )
    return DEATHS if deaths else CASES


def _check_rows(table: DataTable, found: list[str]) -> None:
    if cells.plain("cin1_genotype_dist") in map(cells.plain, table.values("quantity")):
        table.notes.append(
            f"{table.name}: types in CIN1 are taken as those of all infections short of CIN2."
        )
    if table.layout is not layouts.GBD:
        return
    if not table.has("age") and "ageid" in map(cells.plain, table.headings):
        raise InputError(
            f"{table.name} does not name its ages. Download it with names as well as IDs."
        )
    if len(metrics := table.values("metric")) > 1:
        first = table.records[0]["metric"]
        raise table.error(
            first,
            f"{' and '.join(metrics)} are the same estimates, and would count twice. Choose one, as"
            f" {table.keeping(first._replace(cell=max(metrics)))}.",
        )
    for record, quantity in zip(table.records, found, strict=True):
        if quantity in RATES and "sex" in record and cells.sex(record["sex"].cell) == "total":
            women = "female" in map(cells.sex, table.values("sex"))
            fix = f"Choose them, as {table.keeping(sex='female')}" if women else "Download them"
            raise table.error(
                record["sex"], f"this rate counts men too, but women's rates are needed. {fix}."
            )
    if set(found) & set(STANDARDISED):
        table.notes.append(
            f"{table.name}: IHME standardises to its own world population, which is older than"
            ' Segi\'s. The nearer choice for the model is standard_population = "who".'
        )
