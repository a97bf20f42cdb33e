"""Which column of a trace holds its readings. None is guessed while another could be meant."""

import re
from collections.abc import Iterable

from dcc.errors import InputError
from dcc.files.numbers import interpretations
from dcc.files.table import Table, as_text, key
from dcc.files.timelines import is_time

IRRADIANCE = "ghi"

_HARVEST = re.compile("ghi|global|irrad|radiat|solar|sun|swin|poa|pv|power|energy|harvest|value")
_NOT_GLOBAL = re.compile("clear|extra|dni|dhi|direct|diffuse|source|uncert|flag|zenith")
_NO_HARVEST = re.compile("temp|humid|^rh|press|batt|^t(air|amb|2m)")
_REMARK = re.compile(
    r"(remark|comment|note|flag|status|quality|label|site|station|name|(?<![a-z])id)s?$",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[]\s*[kmµ]?(wh?|watts?|j|lux|lx)(?![a-ln-z]).*[)\]]", re.IGNORECASE)
# What a column of readings holds when it holds no numbers: nothing, or numbers with a unit.
_SPOILT = re.compile(
    r"|n/?an?|#n/a|null|none|missing|err\w*|\W+|[<>~+-]?\s*\d[\d.,]*[^\d:]{1,12}2?", re.IGNORECASE
)


def named_column(table: Table, name: str) -> int:
    """`ghi` also finds `GHI (clear sky)`, but only if no other column fits as well."""
    at, keys = table.require(name), _keys(table)
    bare = key(_UNIT.sub("", table.header[at]), unit=True)
    if key(name, unit=True) != IRRADIANCE or bare == IRRADIANCE:
        return at
    if _NOT_GLOBAL.search(keys[at]):
        rivals = [other for other in _could_be_meant(table) if not _NO_HARVEST.search(keys[other])]
    else:
        rivals = [other for other, rival in enumerate(keys) if re.search("ghi|global", rival)]
    if rivals := [other for other in rivals if other != at and not _NOT_GLOBAL.search(keys[other])]:
        raise _in_doubt(table, sorted([at, *rivals]))
    return at


def default_column(table: Table) -> int:
    """The one named ghi, or else the only one that could hold readings."""
    if table.find(IRRADIANCE) is not None:
        return named_column(table, IRRADIANCE)
    if "G(h)" in table.header:  # PVGIS's name for it
        return table.header.index("G(h)")
    could, keys = _could_be_meant(table), _keys(table)
    if not could:
        raise InputError(
            f"{table.path}, row {table.header_number}: no column holds readings beside the times."
        )
    likely = [at for at in could if _HARVEST.search(keys[at]) and not _NO_HARVEST.search(keys[at])]
    numeric = [at for at in could if _has_numbers(table, at)]
    # An empty or unreadable column is meant as much as one of numbers, unless the names tell.
    if len(could) == 1 or (len(likely) == 1 and (len(numeric) == 1 or likely[0] not in numeric)):
        return (likely or could)[0]
    raise _in_doubt(table, could)


def _could_be_meant(table: Table) -> list[int]:
    """The columns of numbers, and those that are spoilt. Times, labels and remarks are neither."""
    keys = _keys(table)
    rest = [at for at, title in enumerate(table.header) if title and not is_time(table, at)]
    numeric = [at for at in rest if _has_numbers(table, at)]
    unlikely = all(_NO_HARVEST.search(keys[at]) for at in numeric)  # then any other is as likely

    def spoilt(at: int) -> bool:
        named = unlikely or _HARVEST.search(keys[at])
        return bool(named) or all(_SPOILT.fullmatch(as_text(x)) for x in set(table.cells(at)))

    return [
        at for at in rest if at in numeric or (not _REMARK.search(table.header[at]) and spoilt(at))
    ]


def _has_numbers(table: Table, column: int) -> bool:
    return any(map(interpretations, table.cells(column)))


def _keys(table: Table) -> list[str]:
    return [key(title, unit=True) for title in table.header]


def _in_doubt(table: Table, columns: Iterable[int]) -> InputError:
    titles = [repr(table.header[at][:40]) for at in columns if table.header[at]]
    return InputError(
        f"{table.path}, row {table.header_number}: among {', '.join(titles[:12])}"
        f"{', ...' * (len(titles) > 12)}, there is no one column of readings. Name it under "
        "harvest_column."
    )
