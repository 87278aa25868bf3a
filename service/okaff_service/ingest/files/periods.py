"""The periods that pandas saves in Parquet as counts since 1970, read without pandas."""

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_service.ingest.files.options import Unreadable

_EXTENSION = "pandas.period"
# A multiple, as in 15min, does not change what is counted.
_FREQUENCY = re.compile(r"\d*([A-Za-z]+)(?:-([A-Z]{3}))?")
_UNITS = {"D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
_OLDER_UNITS = {"H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")


def frequency_of(field: Any) -> str | None:
    """Arrow has a type for periods only once pandas has told it of one."""
    notes = field.metadata or {}
    if getattr(field.type, "extension_name", None) == _EXTENSION:
        return str(field.type.freq)
    if notes.get(b"ARROW:extension:name") == _EXTENSION.encode():
        return str(json.loads(notes.get(b"ARROW:extension:metadata", b"{}")).get("freq"))
    return None


def starts(counts: NDArray[np.int64], frequency: str) -> NDArray[np.datetime64]:
    """A week is named for its last day, and a quarter or a year for the year's last month."""
    found = _FREQUENCY.fullmatch(frequency)
    kind, last = found.groups() if found else ("", None)
    if kind in _MONTHS_IN and last in (None, *_MONTHS):
        unit, counts = "M", counts * _MONTHS_IN[kind] + _MONTHS.index(last or "DEC") - 11
    elif kind == "W" and last in _WEEKDAYS:
        unit, counts = "D", counts * 7 + _WEEKDAYS.index(last) - 10
    elif kind == "B":  # 1970 began on a Thursday
        unit, counts = "D", counts + (counts + 3) // 5 * 2
    elif not (unit := (_UNITS | _OLDER_UNITS).get(kind, "")):
        raise Unreadable(f"it has periods of the unknown frequency {frequency}; save them as dates")
    return counts.astype(f"datetime64[{unit}]").astype("datetime64[us]")
