"""Convert between multiples of one unit, as a dashboard's export mixes them in one column."""

from functools import lru_cache

_DECIMAL = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2}
_DECIMAL |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_BINARY = {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", start=1)}
# Grafana writes a rate as 1.2K req/s, with B for a billion.
_SPACED = {"K ": 1e3, "M ": 1e6, "B ": 1e9, "T ": 1e12}
_PREFIXES = _BINARY | _SPACED | _DECIMAL  # the longest first, or GiB and MiB would share iB
_COUNTS = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_SECONDS = {"sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3_600, "hr": 3_600, "hour": 3_600}
_SECONDS |= {"d": 86_400, "day": 86_400, "week": 7 * 86_400, "year": 365 * 86_400}


@lru_cache(maxsize=1_024)
def conversion(unit: str, wanted: str) -> float | None:
    """What turns a number in `unit` into one in `wanted`, or None if they measure unlike things.

    >>> conversion("s", "ms"), conversion("GiB", "MiB"), conversion("°F", "°C")
    (1000.0, 1024.0, None)
    """
    own, other = _meanings(unit), _meanings(wanted)
    return next((size / other[base] for base, size in own.items() if base in other), None)


def _meanings(unit: str) -> dict[str, float]:
    """The size of the unit in each base unit that it may be a multiple of.

    No list of base units is needed: `mV` and `kV` have `V` in common, whatever that is.
    """
    if seconds := _SECONDS.get(unit.removesuffix("s")):
        return {"s": seconds}
    meanings = {unit: 1.0}
    if unit in _COUNTS:
        meanings[""] = _COUNTS[unit]
    for prefix, size in _PREFIXES.items():
        if unit.startswith(prefix) and unit != prefix:
            meanings[unit.removeprefix(prefix)] = size
    return meanings
