"""The scenarios whose events are kept in `events/`. Each is one partition, with its settings.

A sensor's key says what it does. The events record what the product makes of that today, right or
wrong. Sensors of one scenario end together, unless silence or eviction is its subject.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from tests.golden import sensors as shapes
from tests.golden.sensors import DAY, HOUR, MINUTE, Message, as_history, ms, one_metric, sensor

SCENARIOS = {}


class Scenario(NamedTuple):
    sensors: list[list[Message]]
    settings: dict
    # In order of time: (seconds, "accept" or "reset", stream), or (seconds, "reload", settings).
    steps: Sequence[tuple] = ()


def scenario(make):
    SCENARIOS[make.__name__] = make
    return make


def fleet(count, signals, **options):
    return [sensor(key, count, signal, **options) for key, signal in signals.items()]


def step(size, first, end=np.inf):
    """Unit noise about 50, which is `size` higher in those rows."""
    return lambda s: 50 + s.noise() + size * s.during(first, end)


def steps(*changes):
    """The same with several (size, first, end), which add up."""
    return lambda s: 50 + s.noise() + sum(size * s.during(*rows) for size, *rows in changes)


def channels(**signals):
    return lambda s: {name: signal(s) for name, signal in signals.items()}


def iso(seconds):
    return datetime.fromtimestamp(ms(seconds) / 1e3, UTC).isoformat()


@scenario
def plain_noise():
    signals = {
        "healthy": step(0, 0),
        **{f"up-{size}": step(size, 1_200, 1_600) for size in (1, 2, 4, 12, 1_000)},
        **{f"down-{size}": step(-size, 1_100, 1_500) for size in (1.5, 6)},
        **{f"young-at-{row}": step(9, row, row + 200) for row in (30, 60, 110, 200)},
        "young-back-to-warm-up": steps((8, 0, 25), (8, 150, 400)),
        "never-back": step(7, 1_000),
        "worse-and-worse": steps((4, 800, 1_900), (8, 1_100, 1_900), (30, 1_500, 1_900)),
        "second-step-at-once": steps((8, 900, 1_400), (25, 912, 1_400)),
        "half-way-back": steps((6, 800, 1_800), (6, 800, 1_200)),
        "up-then-down": steps((8, 800, 1_200), (-8, 1_200, 1_600)),
        "three-times": steps((9, 600, 700), (9, 1_150, 1_190), (9, 2_000, 2_200)),
        "habit-then-overstay": steps(
            *((9, row, row + 40) for row in range(400, 1_800, 250)), (9, 1_900, 2_250)
        ),
        "habit-then-further": steps(
            *((9, row, row + 40) for row in range(400, 1_800, 250)), (25, 1_900, 1_940)
        ),
        "noisier": lambda s: 50 + s.noise() * (1 + 3 * s.during(1_000, 1_500)),
        "calmer": lambda s: 50 + s.noise() * (1 - 0.85 * s.during(1_000, 1_500)),
        "up-then-noisier": lambda s: (
            50 + 6 * s.during(800, 1_800) + s.noise() * (1 + 7 * s.during(1_200, 1_800))
        ),
        "stuck": lambda s: s.stuck(50 + s.noise(), 1_000, 1_400),
        "up-then-stuck": lambda s: s.stuck(step(8, 800, 1_700)(s), 1_200, 1_700),
        "drift": lambda s: 50 + s.noise() + 10 * s.ramp(800, 2_400),
        "spikes": lambda s: 50 + s.noise() + 40 * s.chance(0.004),
        "error-codes": lambda s: np.where(s.chance(0.05), -9_999, step(8, 1_500, 1_800)(s)),
        "two-peaks": lambda s: 50 + np.where(s.during(1_200, 1_900), np.sign(s.noise()), s.noise()),
        "heavy-tails": lambda s: s.random.standard_t(2.5, 2_400) + 9 * s.during(1_500, 1_800),
        "skewed": lambda s: np.exp(s.noise()) * (1 + 5 * s.during(1_500, 1_800)),
        "coarse": lambda s: np.round(20 + 0.3 * s.noise() + 3 * s.during(1_400, 1_700)),
        "constant-then-moves": lambda s: 5 + 1 * s.during(1_500, 1_800),
        "constant-then-noisy": lambda s: 5 + s.noise() * s.during(300),
        "huge-level": lambda s: 1e6 + step(6, 1_000, 1_400)(s),
    }
    return Scenario(fleet(2_400, signals), {})


@scenario
def inertia_and_waves():
    def lines(s):
        return np.interp(s.rows, s.rows[::20], s.noise()[::20])

    signals = {
        "inertia-healthy": lambda s: s.inertia(0.95),
        "inertia-up": lambda s: s.inertia(0.8) + 8 * s.during(2_500, 3_000),
        "inertia-creep": lambda s: s.inertia(0.9) + 9 * s.ramp(2_200, 3_800),
        "inertia-rough": lambda s: s.inertia(0.99) + s.noise() * s.during(2_500, 3_100),
        "inertia-smooth": lambda s: s.inertia(0.99) + s.noise() * ~s.during(2_500, 3_300),
        "inertia-stuck": lambda s: s.stuck(s.inertia(0.97), 2_500, 2_900),
        "walk": lambda s: np.cumsum(s.noise()),
        "walk-jumps": lambda s: np.cumsum(s.noise()) + 400 * s.during(2_500, 2_900),
        "wave-healthy": lambda s: 10 * s.wave(300) + s.noise(),
        "wave-up": lambda s: 5 * s.wave(120) + 0.3 * s.noise() + 20 * s.during(2_400, 2_900),
        "wave-wider": lambda s: s.wave(90) * (5 + 20 * s.during(2_400, 2_900)) + 0.3 * s.noise(),
        "wave-stops": lambda s: 5 * s.wave(24) * ~s.during(2_400, 3_000) + 0.3 * s.noise(),
        "quick-wave-up": lambda s: 5 * s.wave(7) + 0.3 * s.noise() + 15 * s.during(2_400, 2_900),
        "sawtooth": lambda s: s.rows % 200 / 10 + 0.1 * s.noise() - 40 * s.during(3_000, 3_300),
        "interpolated": lambda s: lines(s) + 15 * s.during(2_600, 3_000),
        "rests": lambda s: s.stuck(np.repeat(s.noise(), 12)[:4_000], 2_500, 3_000),
        "coarse-and-slow": lambda s: s.stuck(np.round(4 * s.wave(250)), 2_600, 3_500),
        "mostly-zero": lambda s: s.chance(0.03 + 0.8 * s.during(2_600, 3_000)) * np.exp(s.noise()),
    }
    return Scenario(fleet(4_000, signals, step_s=10), {})


@scenario
def long_calm():
    """After a long calm, reviews are far apart, and a finding has to wake the stream."""

    def gusts(s):
        return s.inertia(0.9) * np.exp(0.8 * s.wave(300))

    signals = {
        "step": step(3, 13_000, 14_000),
        "slow-creep": lambda s: 50 + s.noise() + 3 * s.ramp(6_000, 16_000),
        "wandering": lambda s: s.inertia(0.995) + s.noise() + 8 * s.ramp(11_000, 16_000),
        "slow-wave": lambda s: 4 * s.wave(5_000) + s.noise(),
        "slowly-rougher": lambda s: s.inertia(0.9) * (1 + 3 * s.ramp(9_000, 15_000)),
        "inertia-small-shift": lambda s: s.inertia(0.85) + 2.2 * s.during(11_000, 14_000),
        "wave-small-shift": lambda s: 5 * s.wave(400) + s.noise() + 3.5 * s.ramp(12_000, 12_500),
        "gusts-grow": lambda s: gusts(s) * (1 + s.ramp(12_000, 12_600)),
        "away-for-long": step(10, 2_000, 12_500),
    }
    return Scenario(fleet(16_000, signals, step_s=0.1), {})


@scenario
def duty_cycles():
    def motor(running, power=lambda s: 100):
        return lambda s: 5 + running(s) * power(s) + s.noise()

    def at_odd_times(s):
        spells = s.random.randint(25, 70, 200)
        return np.repeat(np.arange(200) % 2, spells)[: len(s.rows)]

    def usual(s):
        return s.duty(30, 50)

    signals = {
        "healthy": motor(usual),
        "stays-on": motor(lambda s: usual(s) | s.during(2_000, 2_500)),
        "stays-off": motor(lambda s: usual(s) & ~s.during(2_000, 2_600)),
        "weaker": motor(usual, lambda s: 100 - 35 * s.during(2_000, 2_500)),
        "stronger": motor(usual, lambda s: 100 + 60 * s.during(2_000, 2_500)),
        "starting-surge": motor(usual, lambda s: 100 + 300 * (s.rows % 80 == 0)),
        "short-cycling": motor(lambda s: np.where(s.during(2_000), s.duty(5, 5), usual(s))),
        "odd-times": motor(at_odd_times, lambda s: 100 - 50 * s.during(2_200, 2_700)),
        "begins-to-cycle": motor(lambda s: usual(s) & s.during(900)),
        "on-off-only": lambda s: 1 * (usual(s) | s.during(2_000, 2_500)),
        "stuck-while-on": lambda s: s.stuck(motor(usual)(s), 2_010, 2_500),
        "small-cycle-dwarfed": lambda s: motor(usual)(s) + 900 * s.during(1_600) * s.duty(90, 90),
        "with-a-gauge": channels(power=motor(usual), heat=step(7, 1_800, 2_300)),
    }
    return Scenario(fleet(3_200, signals, step_s=MINUTE), {})


@scenario
def calendar():
    def room(s, swing=1, noise=1):
        return 20 + 5 * swing * s.daily() + 0.3 * noise * s.noise()

    def load(s, working):
        return 10 + 30 * working + s.noise()

    def sun(s):
        clouds = np.repeat(s.random.uniform(0.6, 1, 40), 48)[: len(s.rows)]
        return np.maximum(s.daily(), 0) * (clouds * 100 + s.noise())

    def by_day(s):
        return (s.hours >= 8) & (s.hours < 18)

    signals = {
        "daily-healthy": room,
        "daily-warm-night": lambda s: room(s) + 7 * s.on_days(22, 22.25),
        "daily-offset": lambda s: room(s) + 1.6 * s.on_days(22, 25),
        "daily-offset-grows": lambda s: room(s) + 2 * s.on_days(21, 27) + 25 * s.on_days(24, 27),
        "daily-flat": lambda s: room(s, swing=~s.on_days(22, 25)),
        "daily-rough": lambda s: room(s, noise=1 + 5 * s.on_days(22, 25)),
        "daily-smooth": lambda s: room(s, 0.1, noise=3 - 2.85 * s.on_days(22, 25)),
        "daily-fades": lambda s: (
            room(s, swing=0) + (3 * s.daily() + s.inertia(0.97)) * (1 - s.ramp(1_100, 1_130))
        ),
        "daily-stuck": lambda s: s.stuck(room(s), 1_060, 1_160),
        "daily-new-normal": lambda s: room(s) + 4 * s.on_days(16),
        "daily-fault-in-first-week": lambda s: room(s) + 5 * s.on_days(4, 5),
        "daily-with-a-gap": lambda s: s.absent(room(s) + 7 * s.on_days(26, 26.3), 800, 950),
        "daily-season": lambda s: room(s) + 0.1 * s.days,
        "weekly-healthy": lambda s: load(s, s.office()),
        "weekly-holiday": lambda s: load(s, s.office() & ~s.on_days(23, 24)),
        "weekly-sunday-shift": lambda s: load(s, s.office() | (by_day(s) & s.on_days(27, 28))),
        "weekly-left-on": lambda s: load(s, s.office() | s.on_days(24.7, 25.4)),
        "weekly-offset": lambda s: load(s, s.office()) + 6 * s.on_days(22, 25),
        "solar-healthy": sun,
        "solar-dead": lambda s: sun(s) * (1 - 0.98 * s.on_days(23, 26)),
        "nightly-job": lambda s: load(s, ((s.hours < 2) & s.on_days(5)) | s.on_days(26, 26.5)),
        "by-day-only": lambda s: np.where(by_day(s), room(s) - 4 * s.on_days(23, 25), np.nan),
    }
    two = channels(inside=lambda s: room(s) + 7 * s.on_days(23, 23.3), outside=room)
    others = [
        sensor("two-channels", 33 * 48, two, 30 * MINUTE),
        sensor("every-10-minutes", 33 * 144, signals["daily-warm-night"], 10 * MINUTE),
        sensor("hourly", 33 * 24, signals["weekly-holiday"], HOUR),
        sensor("every-3-hours", 33 * 8, signals["daily-flat"], 3 * HOUR),
    ]
    return Scenario(fleet(33 * 48, signals, step_s=30 * MINUTE) + others, {})


@scenario
def cadences():
    sensors = [
        sensor(f"every-{step_s}s", 900, step(9, 600, 700), step_s, -900 * step_s)
        for step_s in (0.002, 0.02, 1, 15, MINUTE, 5 * MINUTE, 30 * MINUTE, HOUR, 6 * HOUR, DAY)
    ]
    pauses = np.random.RandomState(0).exponential(20, 900).round(3)
    bursts = np.where(np.arange(900) % 30, 0.001, 600)
    sensors += [
        sensor("at-random-times", 900, step(9, 600, 700), pauses, -pauses.sum()),
        sensor("in-bursts", 900, step(9, 600, 700), bursts, -bursts.sum()),
        sensor("hourly-two-odd", 900, step(40, 600, 602), HOUR, -900 * HOUR),
        sensor("hourly-one-odd", 900, step(40, 600, 601), HOUR, -900 * HOUR),
        sensor("hourly-accepted-by-age", 900, step(9, 400, 750), HOUR, -900 * HOUR),
        sensor("hourly-stuck", 900, lambda s: s.stuck(s.noise(), 400, 750), HOUR, -900 * HOUR),
    ]
    return Scenario(sensors, {})


@scenario
def wide_streams():
    def wide(count, signal):
        return lambda s: {f"c{n:02}": 50 + s.noise() + signal(s, n) for n in range(count)}

    def coupled(s):
        common, apart = s.noise(), s.during(900, 1_300)
        return {name: np.where(apart, s.noise(), common + 0.1 * s.noise()) for name in "abc"}

    def coupling(s):
        common = s.noise()
        return {name: np.where(s.during(900, 1_300), common, s.noise()) for name in "abcd"}

    signals = {
        "one-of-3": wide(3, lambda s, n: 5 * (n == 1) * s.during(800, 1_100)),
        "three-in-turn": wide(3, lambda s, n: 8 * s.during(500 + 250 * n, 1_300)),
        "back-in-turn": wide(3, lambda s, n: 8 * s.during(600, 800 + 250 * n)),
        "correlation-lost": coupled,
        "correlation-gained": coupling,
        "all-12-slightly": wide(12, lambda s, n: 0.6 * s.during(900, 1_200)),
        "all-12-noisier": wide(12, lambda s, n: 1.2 * s.noise() * s.during(900, 1_200)),
        "all-12-calmer": lambda s: {
            f"c{n:02}": s.noise() * (1 - 0.5 * s.during(900, 1_200)) for n in range(12)
        },
        "one-of-12": wide(12, lambda s, n: -7 * (n == 5) * s.during(900, 1_200)),
        "all-40-very-slightly": wide(40, lambda s, n: 0.25 * (-1) ** n * s.during(900, 1_400)),
        "healthy-40": wide(40, lambda s, n: 0),
        "25-of-40": wide(40, lambda s, n: (n < 25) * (5 + n) * s.during(900, 1_200)),
        "unlike-scales": channels(
            small=lambda s: step(8, 800, 1_100)(s) / 100,
            large=lambda s: 1e4 * s.noise(),
            constant=lambda s: 0 * s.rows,
        ),
        "gains-a-channel": channels(
            old=step(8, 500, 900), new=lambda s: s.absent(step(8, 1_200, 1_400)(s), 0, 700)
        ),
        "loses-a-channel": channels(
            kept=step(8, 1_380, 1_480), lost=lambda s: s.absent(s.noise(), 300)
        ),
        "loses-the-faulty-one": channels(
            kept=step(0, 0), lost=lambda s: s.absent(step(9, 300)(s), 400)
        ),
        "patchy": channels(
            a=lambda s: np.where(s.chance(0.3), np.nan, step(6, 900, 1_200)(s)),
            b=lambda s: np.where(s.rows % 10, np.nan, s.noise()),
            c=step(0, 0),
        ),
    }
    return Scenario(fleet(1_600, signals), {})


@scenario
def disorder():
    def usual(key, signal=None, **options):
        return sensor(key, 1_200, signal or step(8, 700, 900), 10, **options)

    def redated(key, first, end, by_s, signal=None):
        messages = usual(key, signal)
        for message in messages[first:end]:
            message.body["ts"] += 1_000 * by_s
        return messages

    def delayed(key, is_delayed, delay_s, signal=None):
        return [
            m._replace(sent_s=m.sent_s + delay_s(m)) if is_delayed(row) else m
            for row, m in enumerate(usual(key, signal))
        ]

    def bare(time_ms, fields):
        return fields["flow"]

    def meter(s):
        return {"energy_total": np.cumsum(step(-30, 700, 900)(s))}

    resent, frozen = usual("resent-stretch"), usual("same-message-for-long")
    frozen[400:500] = [frozen[400]._replace(sent_s=m.sent_s) for m in frozen[400:500]]
    batched = usual("batches-of-20")
    sensors = [
        usual("gap", lambda s: s.absent(s.noise(), 500, 800)),
        usual("gap-then-shift", lambda s: s.absent(step(8, 800, 1_000)(s), 500, 800)),
        usual("gap-then-spike", lambda s: s.absent(step(50, 800, 801)(s), 500, 800)),
        usual("gap-in-a-fault", lambda s: s.absent(step(8, 400, 950)(s), 500, 800)),
        usual("gap-in-a-walk", lambda s: s.absent(np.cumsum(s.noise()), 500, 900)),
        [m for m in usual("every-one-twice") for _ in range(2)],
        [m for m in usual("counter-twice", meter) for _ in range(2)],
        resent + [m._replace(sent_s=5_001) for m in resent[450:490]],
        frozen,
        delayed("some-late", lambda row: row % 17 == 0, lambda m: 35),
        delayed("counter-some-late", lambda row: row % 37 == 36, lambda m: 35, meter),
        delayed("backlog-after-gap", lambda row: 300 <= row < 500, lambda m: 5_105 - m.sent_s),
        redated("clock-set-back", 400, 1_200, -HOUR),
        redated("clock-set-forward", 400, 1_200, 400 * DAY),
        redated("one-from-2099", 400, 401, 73 * 365 * DAY),
        redated("counter-one-from-2099", 400, 401, 73 * 365 * DAY, meter),
        redated("counter-clock-set-back", 400, 1_200, -HOUR, meter),
        usual("shared-times", shape=lambda at, fields: {"ts": at - at % 60_000, **fields}),
        usual("kafka-times", shape=bare),
        [
            m._replace(sent_s=m.sent_s - m.sent_s % 40)
            for m in usual("kafka-times-shared", lambda s: step(8, 700, 900)(s).round(), shape=bare)
        ],
        [m._replace(stamped=False) for m in usual("no-times", shape=bare)],
        [m._replace(stamped=False) for m in usual("own-times-only")],
        usual(
            "channels-in-turn",
            lambda s: {
                "a": np.where(s.rows % 2, step(8, 700, 900)(s), np.nan),
                "b": np.where(s.rows % 2, np.nan, s.noise()),
            },
        ),
        [
            batched[row + 19]._replace(body=[m.body for m in batched[row : row + 20]])
            for row in range(0, 1_200, 20)
        ],
    ]
    return Scenario(sensors, {})


@scenario
def local_times():
    """The readings cross the night in October 2026 on which clocks in Berlin go back."""

    def dated(form):
        def shape(time_ms, fields):
            local = datetime.fromtimestamp(time_ms / 1e3, ZoneInfo("Europe/Berlin"))
            return {"ts": form(local), **fields}

        return shape

    text, day = dated(lambda t: f"{t:%Y-%m-%d %H:%M:%S}"), dated(lambda t: int(f"{t:%Y%m%d}"))
    start_s, end_s = 237 * DAY - 6 * HOUR, 237 * DAY + 4 * HOUR
    unstamped = sensor("no-kafka-times", 600, step(9, 440, 500), MINUTE, start_s, text)
    uptime = sensor("seconds-of-uptime", 600, step(9, 440, 500), MINUTE, start_s)
    for row, message in enumerate(uptime):
        message.body["ts"] = 20_230_000 + 60 * row
    sensors = [
        sensor("repeated-hour", 600, step(9, 440, 500), MINUTE, start_s, text),
        [message._replace(stamped=False) for message in unstamped],
        sensor("days-as-numbers", 300, step(9, 200, 205), DAY, end_s - 300 * DAY, day),
        uptime,
    ]
    return Scenario(sensors, {"timezone": "Europe/Berlin"})


def _meters():
    def use(s, drop=0.7):
        return (10 + s.noise()) * (1 - drop * s.during(900, 1_100))

    def total(s):
        return 5_000 + np.cumsum(use(s))

    def tasmota(s):
        today = np.cumsum(use(s).reshape(-1, 200), axis=1)
        yesterday = np.repeat([2_000, *today[:-1, -1]], 200)
        return {"Today": today.ravel(), "Yesterday": yesterday}

    return {
        "by-its-name": channels(energy_total=total),
        "by-its-rate": channels(water=total),
        "one-by-one": channels(visits=lambda s: np.cumsum(s.chance(use(s) / 14))),
        "by-even-steps": channels(ticks=lambda s: 10 * s.rows),
        "by-a-reset": channels(made=lambda s: (s.rows % 70) * 2.5),
        "wraps": channels(rx_octets=lambda s: np.cumsum(100 * use(s)).astype(int) % 65_536),
        "zero-once": channels(kwh=lambda s: total(s) * (s.rows != 500)),
        "stops": channels(kwh=lambda s: np.cumsum(use(s, drop=1))),
        "flat-then-climbs": channels(
            errors=lambda s: np.cumsum(s.chance(0.9) & s.during(700, 1_000))
        ),
        "guess-taken-back": channels(count=lambda s: np.minimum(s.rows, 400) * 9 + s.noise()),
        "climbing-gauge": channels(level=lambda s: s.rows + 0.1 * s.noise()),
        "smooth-gauge": channels(level=lambda s: 100 * (1 - np.exp(-s.rows / 900))),
        "beside-a-gauge": channels(energy=total, volts=step(8, 500, 700)),
        "patchy": channels(
            energy=lambda s: np.where(s.chance(0.2), np.nan, total(s)), volts=step(0, 0)
        ),
        "joins-later": channels(energy=lambda s: s.absent(total(s), 0, 300), volts=step(0, 0)),
        "period-total": tasmota,
    }


@scenario
def guessed_counters():
    meters = _meters()
    others = [
        sensor("per-hour", 1_400, meters["by-its-name"], MINUTE, 14_000 - 1_400 * MINUTE),
        sensor("per-reading", 1_400, meters["by-its-name"], 0.001, 13_998),
        sensor("unnamed-angle", 1_400, channels(wind=lambda s: 15 * s.noise() % 360), 10),
    ]
    return Scenario(fleet(1_400, meters, step_s=10) + others, {})


@scenario
def named_roles():
    def vane(turn, about=0):
        return channels(wind=lambda s: (about + 5 * s.noise() + turn * s.during(900, 1_100)) % 360)

    def mode(s):
        usual = np.where(s.duty(40, 20), "RUN", "IDLE")
        return np.where(s.during(900, 1_150), "FAULT", usual)

    meters = _meters()
    signals = {
        "named-counter": meters["by-its-rate"],
        "named-rare-events": meters["flat-then-climbs"],
        "named-a-level": meters["zero-once"],
        "angle-about-north": vane(-40),
        "angle-across-north": vane(60, about=330),
        "angle-about-south": vane(170, about=180),
        "angle-turning": channels(wind=lambda s: (3 * s.rows + s.noise()) % 360),
        "angle-patchy": lambda s: {
            "wind": np.where(s.chance(0.2), np.nan, vane(50)(s)["wind"]),
            "speed": s.noise(),
        },
        "state-cycle": channels(mode=mode),
        "state-constant": channels(mode=lambda s: np.where(s.during(1_100, 1_250), "FAULT", "RUN")),
        "state-beside-numbers": channels(mode=mode, flow=step(0, 0)),
        "state-to-a-number": lambda s: {
            "mode": np.where(s.during(1_100, 1_250), np.array(7, object), "RUN")
        },
        "state-numbered": channels(mode=lambda s: 3 + 4 * s.during(1_100, 1_250)),
        "state-of-many-names": channels(
            mode=lambda s: np.char.add("job", (s.rows // 9).astype(str))
        ),
        "lone-boolean": channels(open=lambda s: s.duty(10, 40) | s.during(900, 1_100)),
        "boolean-after-numbers": lambda s: {"flow": step(8, 900, 1_100)(s), "ok": s.chance(0.5)},
    }
    sensors = fleet(1_400, signals, step_s=10)
    sensors.append([Message(5_005, "boolean-after-numbers", {"ok": True})])
    settings = {"counters": ["water", "errors", "!kwh"], "angles": ["wind"], "states": ["mode"]}
    return Scenario(sensors, settings)


_PAIR = channels(temp=step(9, 400, 500), rpm=step(0, 0))


@scenario
def named_items():
    def shuffled(time_ms, fields):
        return shapes.named_list(time_ms, dict(sorted(fields.items(), reverse=time_ms % 3_000 > 0)))

    def bad_at_times(time_ms, fields):
        body = shapes.kepware(time_ms, fields)
        if time_ms % 7_000 == 0:
            body["values"][0] |= {"v": 0, "q": False}
        return body

    def influx(time_ms, fields):
        return f"pump,id=p1 temp={fields['temp']},rpm={fields['rpm']} {time_ms}000000".encode()

    def telegraf(time_ms, fields):
        return {"name": "fan", "tags": {"id": "f1"}, "fields": fields, "timestamp": time_ms}

    forms = {
        "list": shapes.named_list,
        "list-in-any-order": shuffled,
        "kepware": bad_at_times,
        "senml": shapes.senml,
        "opc-ua": shapes.opc_ua,
        "influx": influx,
        "telegraf": telegraf,
        "nested": lambda time_ms, fields: {"ts": time_ms, "seq": time_ms // 1_000, "imu": fields},
        "numbers": lambda time_ms, fields: list(fields.values()),
    }
    sensors = [sensor(key, 700, _PAIR, shape=shape) for key, shape in forms.items()]
    sensors.append(sensor("scrape", 700, channels(load=step(9, 400, 500)), shape=shapes.prometheus))
    return Scenario(sensors, {})


@scenario
def plain_names():
    """Streams that are called by their metric, some after they were first read as plain JSON."""

    def metric(key, name, signal, first=0):
        return sensor(key, 700 - first, signal, start_s=first, shape=one_metric(name))

    def lower(s):
        return step(-9, 300, 400)(s) - 30

    def reordered(time_ms, fields):
        return shapes.named_list(time_ms, dict(sorted(fields.items(), reverse=time_ms > ms(300))))

    def two_series(time_ms, fields):
        return shapes.prometheus(time_ms, {"ab"[time_ms // 1_000 % 2]: fields["flow"]})

    three = channels(
        temp=step(9, 400, 500), rpm=step(0, 0), volts=lambda s: s.absent(s.noise(), 0, 300)
    )
    sensors = [
        metric("one", "temp", step(9, 400, 500), 150),
        metric("with-battery", "temp", channels(flow=step(9, 300, 400), battery=lower), 150),
        metric("two", "temp", step(9, 400, 500), 150),
        metric("two", "rpm", lower, 170),
        metric("second-comes-late", "temp", step(9, 400, 500), 150),
        metric("second-comes-late", "rpm", lower, 250),
        metric("mixed-at-once", "temp", step(0, 0), 150),
        metric("mixed-at-once", "rpm", lower, 150),
        metric("split", "temp", step(9, 400, 500), 150),
        # These begin while messages are read as plain JSON, as the first release read them.
        sensor("list", 700, _PAIR, shape=shapes.named_list),
        sensor("list-grows", 700, three, shape=shapes.named_list),
        sensor("kepware", 700, _PAIR, shape=shapes.kepware),
        sensor("list-reordered", 700, _PAIR, shape=reordered),
        sensor("scrape", 700, channels(load=step(9, 400, 500)), shape=shapes.prometheus),
        sensor("mixture", 700, step(9, 400, 500), shape=two_series),
    ]
    tables = {"streams": [{"match": "split", "split_channels": True}]}
    return Scenario(sensors, {"message_format": "json"} | tables, [(150, "reload", tables)])


@scenario
def rejects():
    deep = 1
    for _ in range(20):
        deep = {"in": deep}
    bodies = [
        *(b"{", b"\xff\xfe", b"", None, b"\x00\x00\x00\x00\x02\x00\x00", b"pump temp="),
        *({"note": "no number"}, {"flow": None}, {"ts": "soon", "flow": 50}, deep),
        *({"x" * 600: 1}, list(range(30)), {"pad": "x" * 3_000}),
    ]
    bad = [Message(100.5 + 30 * place, "pump", body) for place, body in enumerate(bodies)]
    bad.append(Message(90.5, None, {"flow": 1}))
    # An id inside the names of its fields uses up a stream's allowance for changes of channels.
    bad += [Message(n + 0.5, "restless", {"flow": 1, f"job{n}": 1}) for n in range(203)]
    sensors = [sensor("pump", 700, step(9, 400, 500)), bad]
    return Scenario(sensors, {"time_field": "ts", "max_channels": 20, "max_message_bytes": 2_000})


@scenario
def filters():
    signals = {
        "small": step(4, 500, 800),
        "large-fall": step(-15, 500, 800),
        "brief": step(15, 500, 540),
        "grows": lambda s: step(4, 400, 1_100)(s) + 3.5 * s.ramp(500, 900) * s.during(0, 1_100),
        "worsens": steps((4, 400, 1_000), (14, 700, 1_000)),
        "noisier": lambda s: 50 + s.noise() * (1 + 9 * s.during(500, 800)),
        "stuck": lambda s: s.stuck(50 + s.noise(), 500, 800),
        "pair": channels(flow=step(4, 500, 800), heat=step(15, 500, 800)),
    }
    tables = {
        "kinds": {"kinds": ["level_up", "stuck"]},
        "kinds-recovered": {"kinds": ["level_down", "recovered"]},
        "min-change": {"min_change": 6},
        "min-change-by-channel": {"min_change": {"heat": 20}},
        "min-size": {"min_size": 6},
        "min-percent": {"min_size": "12%"},
        "min-duration": {"min_duration_s": 120},
    }
    keyed = {f"{table}/{key}": signal for table in tables for key, signal in signals.items()}
    streams = [{"match": f"{name}/*"} | table for name, table in tables.items()]
    return Scenario(fleet(1_300, keyed), {"streams": streams})


@scenario
def detector_settings():
    tables = {
        "low-arl": {"arl": 300},
        "high-arl": {"arl": 1e9},
        "short-burn-in": {"burn_in": 10},
        "other-features": {"features": 8, "seed": 3, "step_size": 0.01},
        "no-restart": {"restart": False},
        "soon-accepted": {"accept_after_s": 100},
        "no-times": {"use_times": False},
        "split": {"split_channels": True},
        "excluded": {"exclude": ["temp"]},
    }
    signal = channels(temp=step(3, 500, 530), rpm=step(-2.5, 800, 830))
    lasting = channels(temp=step(9, 400, 900), rpm=step(0, 0))
    sensors = [sensor(key, 1_200, lasting if "accepted" in key else signal) for key in tables]
    return Scenario(sensors, {"streams": [{"match": key} | t for key, t in tables.items()]})


@scenario
def backfill():
    def uploaded(key, signal):
        return [m._replace(sent_s=max(m.sent_s, 600)) for m in sensor(key, 1_000, signal)]

    signals = {"over": step(9, 300, 400), "open": step(9, 450, 800), "later": step(9, 700, 800)}
    sensors = [as_history(sensor(f"header-{k}", 1_000, s), 600) for k, s in signals.items()]
    sensors += [uploaded(f"old-{key}", signal) for key, signal in signals.items()]
    live = sensor("recovers-in-history", 1_000, step(9, 300, 500))
    sensors.append([m._replace(learn_only=450 <= m.sent_s < 700) for m in live])
    return Scenario(sensors, {"max_alarm_age_s": 60})


@scenario
def maintenance():
    signals = {
        "work/within": step(20, 520, 680),
        "work/outlasts": step(9, 600, 900),
        "work/open-before": step(9, 400, 650),
        "work/switched-off": lambda s: s.absent(s.noise(), 505, 710),
        "work/counter": channels(kwh=lambda s: np.cumsum(step(90, 520, 680)(s))),
        "elsewhere": step(20, 520, 680),
    }
    window = {"match": "work/*", "start": iso(500), "end": iso(700)}
    return Scenario(fleet(1_100, signals), {"maintenance": [window], "publish_silence": True})


def _silences():
    def off(first, end=np.inf, signal=None):
        return lambda s: s.absent((signal or step(0, 0))(s), first, end)

    signals = {
        "steady": step(0, 0),
        "dies": off(400),
        "returns": off(400, 600),
        "returns-changed": off(400, 600, step(9, 600, 800)),
        "dies-while-faulty": off(500, 700, step(9, 400, 800)),
        "pauses-regularly": lambda s: np.where(s.duty(100, 60), s.noise(), np.nan),
        "came-once": off(1),
        "came-three-times": off(3),
        "channel-dies": channels(a=step(0, 0), b=off(400)),
        "channel-returns": channels(a=step(0, 0), b=off(400, 600)),
        "channels-die-in-turn": channels(a=step(0, 0), b=off(300, 700), c=off(500, 800)),
        "channel-then-stream": channels(a=off(500, 700), b=off(300, 800)),
        "channel-comes-briefly": channels(a=step(0, 0), b=lambda s: s.absent(off(320)(s), 0, 300)),
        "never-missed": off(400),
        "given-long": off(400, 900),
    }
    tables = [
        {"match": "never-missed", "silent_after_s": 0},
        {"match": "given-long", "silent_after_s": 1_500},
    ]
    return fleet(1_000, signals, step_s=5), {"streams": tables}


@scenario
def silence_listed():
    return Scenario(*_silences())


@scenario
def silence_published():
    sensors, settings = _silences()
    return Scenario(sensors, settings | {"publish_silence": True})


@scenario
def silence_of_a_fleet():
    """Many streams with irregular pauses. Every tenth dies, and the settings change three times."""
    sensors = []
    for number in range(160):
        pauses = np.random.RandomState(number).lognormal(3, 0.3 + number / 120, 200).round()
        messages = sensor(f"meter-{number:03}", 200, step(0, 0), pauses + 1)
        sensors.append([m for m in messages if m.sent_s < (3_000 if number % 10 else 1_500)])
    published = {"publish_silence": True}
    changes = [(1_000, "reload", published), (2_200, "reload", published | {"silent_after_s": 400})]
    return Scenario(sensors, {}, [*changes, (2_900, "reload", {})])


@scenario
def eviction():
    signals = {
        "steady": step(9, 1_500, 1_600),
        "gone": lambda s: s.absent(s.noise(), 300),
        "gone-and-accepted": lambda s: s.absent(s.noise(), 300),
        "comes-back": lambda s: s.absent(step(9, 1_600, 1_700)(s), 300, 1_200),
        "gone-while-faulty": lambda s: s.absent(step(9, 250, 1_500)(s), 300, 1_200),
        "short-pause": lambda s: s.absent(step(9, 500, 600)(s), 300, 420),
    }
    settings = {"evict_after_s": 300, "publish_silence": True}
    return Scenario(fleet(1_900, signals), settings, [(1_500, "accept", "gone-and-accepted")])


@scenario
def full_partition():
    grows = channels(a=step(9, 400, 500), b=lambda s: s.absent(s.noise(), 0, 696))
    sensors = [
        sensor("first", 700, grows),
        sensor("pair", 700, _PAIR),
        [Message(100.5 + n, f"passing-{n}", 1) for n in range(12)],
        sensor("takes-a-place", 500, step(9, 300, 400), start_s=200),
        sensor("takes-the-last", 450, step(9, 300, 350), start_s=250),
        sensor("turned-away", 3, step(0, 0), start_s=600),
    ]
    lowered = (698, "reload", {"max_partition_channels": 4})
    return Scenario(sensors, {"max_partition_channels": 5}, [lowered])


@scenario
def commands():
    signals = {
        "healthy": step(9, 900, 1_000),
        "faulty-for-good": step(9, 400),
        "repaired-later": step(9, 400, 900),
        "stuck": lambda s: s.stuck(s.noise(), 400, 900),
        "silent": lambda s: s.absent(s.noise(), 400, 900),
        "dead-channel": channels(a=step(0, 0), b=lambda s: s.absent(s.noise(), 400)),
        "counter": channels(kwh=lambda s: np.cumsum(step(-20, 400, 900)(s))),
        "cycle": lambda s: s.noise() + 50 * (s.duty(16, 24) | s.during(400, 900)),
        "pending": step(9, 550, 1_000),
    }
    keyed = {f"{action}/{k}": s for action in ("accept", "reset") for k, s in signals.items()}
    orders = [(600, key.partition("/")[0], key) for key in keyed]
    settings = {"publish_silence": True, "streams": [{"match": "*/pending", "min_duration_s": 200}]}
    return Scenario(fleet(1_300, keyed), settings, orders)


@scenario
def reloads():
    """Each stream is in a fault when its table changes, and has another after the change back."""
    changes = {
        "untouched": {},
        "arl": {"arl": 1e7},
        "burn-in": {"burn_in": 30},
        "features": {"features": 8},
        "kinds": {"kinds": ["stuck"]},
        "min-change": {"min_change": 20},
        "split": {"split_channels": True},
        "exclude": {"exclude": ["temp"]},
        "angle": {"angles": ["temp"]},
        "no-counters": {"counters": []},
        "no-times": {"use_times": False},
        "no-restart": {"restart": False},
    }
    signal = channels(
        temp=steps((9, 400, 620), (9, 1_200, 1_300)), kwh=lambda s: np.cumsum(step(0, 0)(s))
    )
    sensors = [sensor(key, 1_500, signal) for key in [*changes, "filter-lifted"]]
    before = {"streams": [{"match": "filter-lifted", "min_change": 20}]}
    between = {"streams": [{"match": key} | table for key, table in changes.items() if table]}
    return Scenario(sensors, before, [(600, "reload", between), (900, "reload", {})])
