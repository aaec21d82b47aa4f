"""Counts over several years, of which a model needs one year's."""

import re

from hpvjax.data.tables import cells, mentions
from hpvjax.data.tables.table import DataTable, Record

_WORDS = {"two": 2, "three": 3, "four": 4, "five": 5, "ten": 10}
_END = rf" ?(?:[-–—/]|to|a|and) ?(?:(?:{cells.MONTH} )?{cells.YEAR}|\d\d)| {cells.YEAR}"
_PERIOD = (
    rf"(?<![\d/-])({cells.YEAR}(?:{_END}))(?!\d|[/-]\d)|\b([2-9]|10|{'|'.join(_WORDS)})[ -]"
    r"(?:years?|ans|anos)\b(?! ?(?:\+|old|and|or|age|band|group))"
)
_PART = r"\b(month(ly)?|quarter(ly)?|week(ly)?|mois|mes|mensu[ae]l|trimestre|semest(er|re))\b"
_YEARLY = "but counts are fitted as one year's."


def years_counted(table: DataTable, record: Record) -> float:
    """How many years' events a record's value adds up."""
    count, options = record["value"], table.options
    if options.years or count.meaning.span == "year":
        return options.years or 1
    unread = [own for own in table.columns if own.meaning is None or own.role == "year"]
    for own in (own for own in unread if re.fullmatch(_PART, cells.unaccented(own.title))):
        raise table.refusal(own, "it makes these part of a year's count. Give each year's total.")
    if said := mentions.mention(table, _PART, "annual|year"):
        raise said.refusal(table, _YEARLY)
    own_years = cells.as_years(record["year"].cell) if "year" in record else ()
    dated = [own for own in unread if re.search("year|ann|ano|jahr|period", own.title.lower())]
    ends = [year for own in dated for year in cells.as_years(table.rows[count.row][own.index])]
    years = max(len(own_years), 1)
    spanned = int(max(ends) - min(ends) + 1) if ends and years == 1 else years
    if spanned > years or (years > 1 and count.meaning.mark != "total"):
        problem = f"these could be the total of {spanned} years, or their average."
        raise table.error(count, problem, {"years": spanned}, {"years": 1})
    for said in mentions.mentions(table, _PERIOD) if not own_years or options.year else ():
        period, length = said.match.groups()
        listed = period and cells.as_years(re.sub(r"[^\d/]+", "-", period))
        if (spanned := len(listed) if period else _WORDS.get(length) or int(length)) > years:
            raise said.refusal(table, _YEARLY, {"years": spanned}, {"years": 1})
    return years
