"""How the default rule's time for one reading grows with a stream's age and its channels."""

from collections.abc import Iterator
from statistics import median

from benchmarks import tables
from benchmarks.rig.load import KEYS, Keys
from benchmarks.speed.timing import TIMED, YOUNG, Contender, aged, in_turn
from okaff_core import Bank

AGED_STREAMS = 100
OLD = 100_000
WIDE_STREAMS = 20
DIMS = (5, 50, 500, 5_000)


def _fleet(dim: int, streams: int, rows: int, keys: Keys, age: int) -> Contender:
    return aged(Contender(Bank(dim, TIMED).update, dim, streams, rows, keys=keys), age)


def _ages() -> Iterator[list[str]]:
    for keys in KEYS:
        young, old = in_turn([_fleet(1, AGED_STREAMS, 1_000, keys, age) for age in (YOUNG, OLD)])
        ratio = tables.ratios(old, young)
        yield [keys, f"{median(young):.2f}", f"{median(old):.2f}", ratio.text(".2f", "×")]


def _channels() -> Iterator[list[str]]:
    for keys in KEYS:
        costs = in_turn([_fleet(dim, WIDE_STREAMS, 640, keys, YOUNG) for dim in DIMS], 7)
        per_channel = [[cost / dim for cost in own] for dim, own in zip(DIMS, costs, strict=True)]
        ratio = tables.ratios(per_channel[-1], per_channel[-2])
        yield [
            keys,
            *(f"{median(own):.1f}" for own in costs),
            ratio.text(".2f", "×"),
        ]


def report() -> None:
    tables.print_table(
        f"Microseconds a reading by the age of {AGED_STREAMS} scalar streams, in batches of 1,000.",
        ["keys", f"after {YOUNG:,} readings", f"after {OLD:,}", "old ÷ young"],
        _ages(),
    )
    tables.print_table(
        f"Microseconds a reading by the channels of {WIDE_STREAMS} streams, in batches of 640. "
        f"The ratio is a channel's cost at d={DIMS[-1]:,} over its cost at d={DIMS[-2]:,}.",
        ["keys", *(f"d={dim:,}" for dim in DIMS), "ratio"],
        _channels(),
    )
