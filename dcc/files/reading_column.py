"""Which column of a trace holds its readings. None is guessed while another could be meant."""

import re
from collections.abc import Iterable

from dcc.errors import InputError
from dcc.files.numbers import interpretations
from dcc.files.table import Table, as_text, key
from dcc.files.timelines import is_time

IRRADIANCE = "ghi"

_SUNLIGHT = re.compile("ghi|global|irrad|radiat|solar|pyran|swin|poa")
_NOT_GLOBAL = re.compile("clear|extra|dni|dhi|direct|diffuse|source|uncert|flag|zenith")
_HARVEST = re.compile(f"{_SUNLIGHT.pattern}|sun|power|energy|harvest|yield")
_REMARK = re.compile("remark|comment|note|flag|status|quality|label|site|station|name|id$")
_UNIT = re.compile(r"[(\[]\s*[kmµ]?(wh?|watts?|j|lux|lx)(?![a-ln-z]).*[)\]]", re.IGNORECASE)
# What a column of readings holds when it holds no numbers: nothing, or numbers with a unit.
_SPOILT = re.compile(
    r"|n/?an?|#n/a|null|none|missing|err\w*|\W+|[<>~+-]?\s*\d[\d.,]*[^\d:]{1,12}2?", re.IGNORECASE
)


def named_column(table: Table, name: str) -> int:
    """A remark in brackets is passed over like a unit, if no other column fits as well."""
    at = table.require(name)
    title = table.header[at]
    if key(name, unit=True) != key(name) or key(_UNIT.sub("", title), unit=True) == key(name):
        return at
    keys = _keys(table)
    alike = _HARVEST if _NOT_GLOBAL.search(keys[at]) else _SUNLIGHT
    rivals = [
        other
        for other, rival in enumerate(keys)
        if other != at
        and not _NOT_GLOBAL.search(rival)
        and (key(name) in rival or (key(name) == IRRADIANCE and alike.search(rival)))
    ]
    if rivals:
        raise _in_doubt(table, sorted([at, *rivals]))
    return at


def default_column(table: Table) -> int:
    """The one named ghi, or else the only one that could hold readings."""
    if table.find(IRRADIANCE) is not None:
        return named_column(table, IRRADIANCE)
    if "G(h)" in table.header:  # PVGIS's name for it
        return table.header.index("G(h)")
    keys = _keys(table)
    rest = [at for at, title in enumerate(table.header) if title and not is_time(table, at)]
    if len(rest) == 1:
        return rest[0]
    cells = {at: set(table.cells(at)) for at in rest}
    numeric = [at for at in rest if any(map(interpretations, cells[at]))]
    spoilt = [
        at
        for at in rest
        if at not in numeric
        and not _REMARK.search(keys[at])
        and all(_SPOILT.fullmatch(as_text(cell)) for cell in cells[at])
    ]
    could = sorted(numeric + spoilt)
    likely = [at for at in could if _HARVEST.search(keys[at])]
    # An empty or unreadable column is meant as much as one of numbers, unless the names tell.
    if len(could) == 1 or (len(likely) == 1 and (len(numeric) == 1 or likely[0] in spoilt)):
        return (likely or could)[0]
    raise _in_doubt(table, could or range(len(keys)))


def _keys(table: Table) -> list[str]:
    return [key(title, unit=True) for title in table.header]


def _in_doubt(table: Table, columns: Iterable[int]) -> InputError:
    titles = [repr(table.header[at][:40]) for at in columns if table.header[at]]
    return InputError(
        f"{table.path}, row {table.header_number}: among {', '.join(titles[:12])}"
        f"{', ...' * (len(titles) > 12)}, there is no one column of readings. Name it under "
        "harvest_column."
    )
