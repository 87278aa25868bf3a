"""Which channels are taken for counters, and what the detector is given of them and of angles."""

import numpy as np
import pytest

from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.transforms.angles import looks_like_angle
from tests.service.processing import config_from
from tests.support.readings import ORIGIN

LENGTH = 600


def transforms_of(streams, names, **settings):
    state = PartitionProcessor(ORIGIN, config_from(**settings)).state
    for stream in streams:
        state.add(stream, names)
    return state.transforms


def prepared(columns, pace_ms=10_000, times_ms=None, **choice):
    """The values for the detector by channel, and the changes of role as (row, name, role)."""
    names, values = tuple(columns), np.column_stack(list(columns.values())).astype(float)
    if times_ms is None:
        times_ms = 1.7e12 + pace_ms * np.arange(len(values))
    transforms = transforms_of(["s"], names, **choice)
    given, switches = transforms.apply(["s"] * len(values), times_ms, values)
    changes = [(switch.row, names[switch.column], switch.role) for switch in switches]
    return dict(zip(names, given.T, strict=True)), changes


def meter(random, length=LENGTH):
    return 5e4 + random.normal(20, 2, length).cumsum()


def straight_lines(random, slope, start):
    """A historian's interpolation between points that rise, as it exports it."""
    slopes = np.repeat(slope * random.uniform(0.5, 1.5, LENGTH // 100), 100)
    return np.array([float(f"{value:.7g}") for value in np.float32(start + slopes.cumsum())])


COUNTERS = {
    "a meter": meter,
    "a meter that is rounded": lambda random: (meter(random) / 20).round(2),
    "rare events": lambda random: random.poisson(0.5, 3 * LENGTH).cumsum(),
    "bursts": lambda random: random.lognormal(5, 2, LENGTH).round().cumsum(),
    "seconds": lambda random: random.integers(1e6) + 10 * np.arange(LENGTH),
    "reset each 40": lambda random: np.full((15, 40), 0.25 + random.random()).cumsum(1).ravel(),
}
GAUGES = {
    "noise": lambda random: random.normal(size=LENGTH),
    "a walk": lambda random: 100 + random.normal(size=LENGTH).cumsum(),
    "constant": lambda random: np.full(LENGTH, random.random()),
    "a steep ramp with noise": lambda random: np.arange(LENGTH) + random.normal(0, 0.1, LENGTH),
    "warming up": lambda random: 80 - 60 * np.exp(-np.arange(LENGTH) / random.uniform(99, 400)),
    "a rounded ramp": lambda random: (np.arange(LENGTH) * random.uniform(0.01, 3)).round(1),
    "lines that gain digits": lambda random: straight_lines(random, 0.002, 0),
    "lines at the last digit": lambda random: straight_lines(random, 2e-6, 81),
    "whole numbers, slowly": lambda random: 1e6 + np.arange(2_000) // random.uniform(3, 6),
    "on and off": lambda random: 50 * (np.arange(LENGTH) // random.integers(5, 50) % 2),
}


@pytest.mark.parametrize("kind", COUNTERS)
def test_counters_are_known_without_a_name(kind):
    columns = {f"c{seed}": COUNTERS[kind](np.random.default_rng(seed)) for seed in range(20)}
    _, changes = prepared(columns)
    assert sorted(change[1:] for change in changes) == [
        (name, "rate_per_second") for name in sorted(columns)
    ]


@pytest.mark.parametrize("kind", GAUGES)
def test_gauges_are_given_as_they_are(kind):
    columns = {f"c{seed}": GAUGES[kind](np.random.default_rng(seed)) for seed in range(20)}
    given, changes = prepared(columns)
    assert changes == []
    assert all(np.array_equal(given[name], columns[name]) for name in columns)


def test_a_name_stands_in_for_the_evidence():
    ramp = 0.37 * np.arange(100)
    _, changes = prepared({"ENERGY.Total": ramp, "rxPackets": ramp, "totally.level": ramp})
    assert [name for _, name, _ in changes] == ["ENERGY.Total", "rxPackets"]


@pytest.mark.parametrize(
    ("counters", "rates"),
    [
        (None, {"meter"}),
        (("ramp",), {"meter", "ramp"}),
        (("!meter",), set()),
        (("!m*", "*"), {"ramp"}),
        ((), set()),
    ],
)
def test_the_setting_overrides_the_guess_either_way(counters, rates):
    columns = {"meter": meter(np.random.default_rng(0)), "ramp": 0.37 * np.arange(LENGTH)}
    assert {name for _, name, _ in prepared(columns, counters=counters)[1]} == rates


@pytest.mark.parametrize(
    ("pace_ms", "role", "rate"),
    [(500, "rate_per_second", 6), (300_000, "rate_per_hour", 36), (0, "rate_per_reading", 3)],
)
def test_the_unit_of_a_rate_suits_the_pace(pace_ms, role, rate):
    given, changes = prepared({"n": 3 * np.arange(30)}, pace_ms, counters=("n",))
    assert changes == [(8, "n", role)]
    assert np.isnan(given["n"][:8]).all()
    assert given["n"][8:] == pytest.approx(rate)


def test_a_rate_is_not_moved_by_pauses_resets_wraps_or_a_glitch():
    seconds = np.delete(np.arange(300), np.s_[50:90])
    counts = (65_000 + 7.0 * seconds) % 65_536
    counts[100], counts[150], counts[200:] = np.nan, 0, counts[200:] - counts[200]
    given, _ = prepared({"n": counts}, times_ms=1e3 * seconds, counters=("n",))
    rates = given["n"][8:]
    assert np.count_nonzero(np.isnan(rates)) == 5
    assert rates[~np.isnan(rates)] == pytest.approx(7)


def test_equal_steps_give_equal_rates_to_the_last_bit():
    given, _ = prepared({"n": (950 + 0.37 * np.arange(LENGTH)).round(2)}, counters=("n",))
    assert len(set(given["n"][8:])) == 1


def test_late_readings_and_copies_do_not_pass_for_resets():
    seconds = np.r_[0:50, 49, 49, 50:80, 60:65, 80:100]
    given, _ = prepared({"n": 7 * seconds}, times_ms=1e3 * seconds, counters=("n",))
    assert given["n"][8:] == pytest.approx(7)


def test_a_wrong_guess_is_taken_back():
    random = np.random.default_rng(0)
    rising = meter(random, 300)
    values = np.r_[rising, rising[-1] + random.normal(0, 5, 100)]
    given, changes = prepared({"tank": values})
    assert [role for _, _, role in changes] == ["rate_per_second", "level"]
    assert np.array_equal(given["tank"][320:], values[320:])


def test_a_stream_of_plain_levels_keeps_nothing():
    transforms, values = (
        transforms_of(["s"], ("a", "b", "c")),
        np.random.default_rng(0).normal(size=(20, 3)),
    )
    assert transforms.nbytes > 0
    transforms.apply(["s"] * 20, np.arange(20.0), values)
    assert transforms.nbytes == 0


def test_a_constant_is_passed_on_untouched_until_it_starts_to_count():
    transforms, values = (
        transforms_of(["s"], ("a",)),
        np.r_[np.full(100, 5e4), meter(np.random.default_rng(0))][:, None],
    )
    first, still, counting = (
        (["s"] * len(rows), 6e4 * rows, values[rows]) for rows in np.split(np.arange(700), [9, 100])
    )
    transforms.apply(*first)
    assert transforms.apply(*still)[0] is still[2]
    assert [switch.role for switch in transforms.apply(*counting)[1]] == ["rate_per_hour"]


def test_a_vane_that_goes_right_round_is_back_at_its_normal():
    bearings = np.r_[[10, 355, 5], 20:740:30, [10, 355]] % 360
    given = prepared({"vane": bearings}, angles=("vane",))[0]["vane"]
    assert np.array_equal(given % 360, bearings)
    assert given[:3].tolist() == [10, -5, 5]
    assert given[-2:].tolist() == [10, -5]


def test_only_a_direction_looks_like_one():
    noise = np.random.default_rng(0).normal(0, 8, 100)
    assert looks_like_angle(noise % 360)
    assert not looks_like_angle(180 + noise)
    assert not looks_like_angle(np.where(np.arange(100) // 20 % 2, 0, 355 + noise / 8))
    assert not looks_like_angle(np.arange(0, 2_000, 20.0) % 360)


def messy_channel(random, length):
    """Stretches of counters and gauges, with resets, glitches and absent values."""
    kinds = [*COUNTERS.values(), *GAUGES.values()]
    first, second = (kinds[i](random).astype(float) for i in random.integers(len(kinds), size=2))
    values = np.r_[first[: random.integers(length)], second][:length]
    for odd in (0, np.nan):
        values[random.random(length) < random.choice([0, 0.01, 0.2], p=[0.6, 0.3, 0.1])] = odd
    return values


@pytest.mark.parametrize("seed", range(12))
def test_any_split_and_any_checkpoint_give_the_same_bits(seed):
    random, length = np.random.default_rng(seed), 400
    names, ids = ("a", "b", "set", "total", "vane", "yesterday"), list("wxyz")
    owners = random.permutation(np.repeat(np.arange(len(ids)), length))
    times_ms, values = np.empty(len(owners)), np.empty((len(owners), len(names)))
    for number in range(len(ids)):
        own = np.column_stack([messy_channel(random, length) for _ in names])
        if random.random() < 0.5:
            own[:, 0] = random.normal(5, 1, (8, 50)).cumsum(1).ravel()
            own[:, -1] = np.r_[1, own[49:-1:50, 0]].repeat(50)
        # Some readings are copies and some are late; some streams have no times.
        order = np.maximum(
            np.arange(length) - random.choice([0, 1, 30], length, p=[0.96, 0.02, 0.02]), 0
        )
        values[owners == number] = own[order]
        times_ms[owners == number] = order * random.choice([0, 1e3, 6e4, np.nan])
    streams = [ids[owner] for owner in owners]

    def run(cuts):
        transforms, given, changes = (
            transforms_of(ids, names, counters="set", angles="vane"),
            [],
            [],
        )
        for start, end in zip([0, *cuts], [*cuts, len(streams)], strict=True):
            part = slice(start, end)
            ready, switches = transforms.apply(streams[part], times_ms[part], values[part])
            for switch in switches:
                transforms.switch(switch)
            given.append(ready)
            changes += [(start + s.row, s.column, s.role, s.guessed) for s in switches]
            saved, transforms = (
                transforms.save_cells(ids, len(names)),
                transforms_of(ids, names, counters=()),
            )
            transforms.load_cells(ids, saved)
        return np.concatenate(given), changes, saved["cells"]

    whole = run([])
    assert any(guessed for *_, guessed in whole[1])
    np.testing.assert_equal(run(np.unique(random.integers(1, len(streams), 120)).tolist()), whole)
