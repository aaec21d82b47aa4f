import re
import warnings

import pytest

import hpvjax as hpv


@pytest.fixture
def write(tmp_path):
    def writer(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return writer


@pytest.fixture(scope="session")
def noted():
    """Calls a reader, and gives its result with all its notes as one text."""

    def call(reader, source, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hpv.HpvjaxWarning)
            found = reader(source, **options)
        return found, "\n".join(str(warning.message) for warning in caught)

    return call


@pytest.fixture(scope="session")
def followed():
    """Calls a reader that must refuse, and calls it again with the first line that it prints."""

    def call(reader, source, line=None, **options):
        with pytest.raises(hpv.InputError) as refusal:
            reader(source, **options)
        advice = re.search(
            r", (leave out \w+|add `[^`]*`)( and add `[^`]*`)?\.", str(refusal.value)
        )
        assert advice, refusal.value
        assert line in (None, advice[0][2:-1].removeprefix("add ").strip("`")), refusal.value
        for name in re.findall(r"leave out (\w+)", advice[0]):
            del options[name]
        added = "".join(re.findall("`(.*)`", advice[0]))
        return reader(source, **options | eval(f"dict({added})"))

    return call
