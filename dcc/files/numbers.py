"""Numbers as people write them: 1234.5, 1234,5, 1,234.5, 1.234,5 or 1 234,5."""

import math
import re
import unicodedata

_FORMS = {
    decimal: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}(?P<group>[{grouping} '\u2019])\d{{3}}((?P=group)\d{{3}})*|)"
        rf"([{decimal}]\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for decimal, grouping in (".,", ",.")
}


def interpretations(cell: str | float) -> dict[str, float]:
    """The finite number that `cell` means under each decimal mark, "." or ",", that it allows."""
    if not isinstance(cell, str):
        return dict.fromkeys(_FORMS, cell) if math.isfinite(cell) else {}
    if re.search("[\u00b2\u00b3\u00b9\u2070-\u209f]", cell):  # a footnote is not another digit
        return {}
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    found = {}
    for decimal, form in _FORMS.items():
        if match := form.fullmatch(text):
            plain = text.replace(match["group"], "") if match["group"] else text
            try:
                value = float(plain.replace(decimal, "."))
            except ValueError:  # no digits
                continue
            if math.isfinite(value):
                found[decimal] = value
    return found
