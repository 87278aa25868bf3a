"""The detector beside the authors' package, and beside its sines and cosines alone."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median

import numpy as np
import okaff

from benchmarks import tables
from benchmarks.rig.load import Keys
from benchmarks.speed.timing import (
    GROUP,
    OLD,
    ROUNDS,
    TIMED,
    YOUNG,
    Consumer,
    Contender,
    aged,
    in_turn,
)
from okaff_core import Bank, Config, Detector
from okaff_core.arrays import Floats

STREAMS = 1_000
BATCH_ROWS = 10_000
FEATURES = 500
# The limit is so wide that neither side alarms, so both are timed while monitoring.
PAPER = Config(rule="adaptive", limit=9, features=FEATURES)
_CACHED_ROWS = 50


def fleet(
    dim: int, config: Config, rows: int = BATCH_ROWS, age: int = YOUNG, keys: Keys = "uniform"
) -> Contender:
    batches = max(5 * BATCH_ROWS // max(rows, BATCH_ROWS // 4), 1)
    update = Bank(dim, config).update
    return aged(Contender(update, dim, STREAMS, rows, batches, keys, related=dim > 1), age)


def one_stream(config: Config, rows: int, step_s: float = 1) -> Contender:
    detector = Detector(1, config)
    contender = Contender(lambda _, *batch: detector.update_many(*batch), 1, 1, rows, step_s=step_s)
    return aged(contender, min(OLD, rows))


def first_change(dim: int) -> Contender:
    """The authors' quickest way, on one stream. Its band is set too wide to stop at an alarm."""

    def consume(_keys: list[int], readings: Floats, _times: Floats) -> None:
        if okaff.detect_first_change(readings, quantile=1 - 1e-15)["detected"]:
            raise RuntimeError("the authors' detector stopped early")

    return Contender(consume, dim, 1, 4_000)


def authors(dim: int, streams: int) -> Contender:
    """One detector and threshold a key. They share one feature map, which is kind to the cache."""
    rng = np.random.default_rng(0)
    features = okaff.make_rff(rng, gamma=1 / (2 * dim), dimension=dim, n_rff=FEATURES)
    pairs = [
        (okaff.OKAFF(feat_func=features), okaff.OKAFFAdaptiveThreshold(alpha=0.01))
        for _ in range(streams)
    ]

    def consume(keys: list[int], readings: Floats, _: Floats) -> None:
        for key, reading in zip(keys, readings, strict=True):
            detector, threshold = pairs[key]
            threshold.update(detector.update_stat(reading))

    return Contender(consume, dim, streams, 3_000)


def sine_and_cosine() -> Consumer:
    """At its best: on phases that stay in the cache, into memory set aside."""
    phases = np.random.default_rng(0).normal(size=(_CACHED_ROWS, FEATURES)).astype(np.float32)
    results = np.empty_like(phases)

    def consume(keys: list[int], *_: Floats) -> None:
        for _first in range(0, len(keys), _CACHED_ROWS):
            np.cos(phases, out=results)
            np.sin(phases, out=results)

    return consume


def _works(dim: int) -> Iterator[tuple[str, Contender]]:
    yield "`Bank`, young streams", fleet(dim, TIMED)
    if dim > 1:
        yield "`Bank`, paper's settings", fleet(dim, PAPER)
        return
    for rows in (BATCH_ROWS // 10, BATCH_ROWS * 10):
        yield f"`Bank`, batches of {rows:,}", fleet(dim, TIMED, rows, OLD)
    yield "`Bank`, Zipf keys", fleet(dim, TIMED, age=OLD, keys="Zipf")
    for step_s, rows in ((1, 36_000), (10, 18_000), (60, 3_000), (3_600, 480)):
        yield f"`update_many`, readings {step_s:,} s apart", one_stream(TIMED, rows, step_s)
    yield "`update_many`, paper's settings", one_stream(PAPER, 3_000)


def speed_ratio(theirs: Sequence[float], ours: Sequence[float]) -> str:
    ratio = tables.ratios(theirs, ours)
    return ratio.text(".1f" if ratio.median >= 5 else ".2f", "×")


def _rows(works: Callable[[int], Iterable[tuple[str, Contender]]]) -> Iterator[list[str]]:
    for dim in (1, 20):
        peers = first_change(dim), authors(dim, STREAMS)
        for work, contender in works(dim):
            ours, *theirs = in_turn([contender, *peers])
            yield [
                work,
                str(dim),
                f"{median(ours):.2f}",
                *(speed_ratio(own, ours) for own in theirs),
            ]


def _print(rows: Iterator[list[str]]) -> None:
    tables.print_table(
        f"A `Bank` has {STREAMS:,} keys in random order, each with a reading a second, and "
        f"batches of {BATCH_ROWS:,}. Streams are {OLD:,} readings old, and young ones {YOUNG}. "
        f"Channels move together in groups of {GROUP}. "
        f"Medians of {ROUNDS} alternating rounds, with the range of our speed over the peer's.",
        ["work", "d", "µs a reading", "÷ `detect_first_change`", "÷ a detector a key"],
        rows,
    )


def report_fleet() -> None:
    _print(_rows(lambda dim: [("`Bank`", fleet(dim, TIMED, age=OLD))]))


def report() -> None:
    _print(_rows(_works))
    floor = Contender(sine_and_cosine(), 1, 1, 10 * BATCH_ROWS)
    paper, alone = in_turn([fleet(20, PAPER), floor])
    print(f"\nThe paper's settings take {speed_ratio(paper, alone)} their sines and cosines alone.")
