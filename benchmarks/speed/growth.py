"""How the default rule's cost a reading grows with a stream's age and its channels."""

from collections.abc import Iterator
from statistics import median

from benchmarks import tables
from benchmarks.rig.load import KEYS
from benchmarks.speed.timing import Contender, aged_bank, in_turn
from okaff_core import Config

AGED_STREAMS = 100
YOUNG, OLD = 500, 100_000
WIDE_STREAMS = 20
DIMS = (5, 50, 500, 5_000)
# How far a cost may stray and still be called flat, or linear.
TOLERANCE = 1.25


def _ages() -> Iterator[list[str]]:
    banks = [aged_bank(1, Config(), AGED_STREAMS, age) for age in (YOUNG, OLD)]
    for keys in KEYS:
        young, old = in_turn([Contender(b.update, 1, AGED_STREAMS, 1_000, 5, keys) for b in banks])
        ratio = tables.ratios(old, young)
        verdict = tables.against("flat", ratio.median <= TOLERANCE)
        yield [keys, f"{median(young):.2f}", f"{median(old):.2f}", ratio.text(".2f", "×"), verdict]


def _channels() -> Iterator[list[str]]:
    banks = [aged_bank(dim, Config(), WIDE_STREAMS) for dim in DIMS]
    for keys in KEYS:
        costs = in_turn([Contender(b.update, b.dim, WIDE_STREAMS, 640, 1, keys) for b in banks], 7)
        per_channel = [[cost / dim for cost in own] for dim, own in zip(DIMS, costs, strict=True)]
        ratio = tables.ratios(per_channel[-1], per_channel[-2])
        yield [
            keys,
            *(f"{median(own):.1f}" for own in costs),
            ratio.text(".2f", "×"),
            tables.against("linear", ratio.median <= TOLERANCE),
        ]


def report() -> None:
    tables.print_table(
        f"Microseconds a reading by the age of {AGED_STREAMS} scalar streams, in batches of 1,000. "
        f"Flat is at most {TOLERANCE}×.",
        ["keys", f"after {YOUNG:,} readings", f"after {OLD:,}", "ratio", "target"],
        _ages(),
    )
    tables.print_table(
        f"Microseconds a reading by the channels of {WIDE_STREAMS} streams, in batches of 640. "
        f"Linear is at most {TOLERANCE}×.",
        ["keys", *(f"d={dim:,}" for dim in DIMS), "a channel, last over last but one", "target"],
        _channels(),
    )
