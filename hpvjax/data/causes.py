"""Choosing the rows of one disease, where a table says which each is about."""

import re

from hpvjax.data.tables import mentions
from hpvjax.data.tables.headings import Meaning, lowered, meaning_of
from hpvjax.data.tables.table import DataTable

_NAMES = {"cervix": "invasive cervical cancer", "all": "all causes", "hiv": "HIV", "hpv": "HPV"}
_OTHERS = f"{mentions.OTHER_CANCERS}|{mentions.OTHER_INFECTIONS}|{mentions.CERVIX}|in situ|d06"


def choose_cause(table: DataTable, disease: str, role: str = "cause") -> bool:
    """Keep the rows of `disease`, and say whether the table names it."""
    if not table.has(role):
        return all(record["value"].meaning.disease == disease for record in table.records)
    others = [
        r for r in table.records if (meaning_of(r[role].cell) or Meaning()).disease != disease
    ]
    if len(others) == len(table.records):
        entry, words = others[0][role], lowered(others[0][role].cell)
        cervix = disease == "cervix" and re.search(mentions.CERVIX, words) and "situ" not in words
        unsure = bool(cervix or not re.search(_OTHERS, words))
        problem = f"'{entry.cell}' is not {'known to be ' * unsure}{_NAMES[disease]}."
        confirm = unsure and len(table.values(role)) == 1 and {"ignore": [entry.heading]}
        raise table.error(entry, f"{problem} Choose or download its rows.", confirm)
    table.leave_out(others, f"for causes other than {_NAMES[disease]}")
    for record in table.records:
        del record[role]
    return True
