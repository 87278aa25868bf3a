"""The scoring on real sensors, tried on made-up files and on alarms placed by hand."""

import gzip

import numpy as np
import pytest

from benchmarks.quality import fleet, peers
from benchmarks.quality.ablation import DEFAULT
from benchmarks.quality.cycles import DEADLINE_DAYS, Cycles
from benchmarks.quality.episodes import Episodes
from benchmarks.quality.fridges import Fridges
from benchmarks.quality.labelled import Labelled, Layout
from benchmarks.quality.related import Related
from benchmarks.quality.reports import REPORTS
from benchmarks.quality.sensors import Sensors
from benchmarks.quality.series import DAY, HOUR, Alarms, Series, read_series

pytestmark = pytest.mark.filterwarnings("error")


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
    return path


def at_rows(*rows):
    return lambda series: [Alarms.at(one.times[own]) for one, own in zip(series, rows, strict=True)]


def noise(count):
    return np.random.default_rng(3).standard_normal(count)


def test_a_file_is_read_with_its_zones_and_gaps_and_without_its_labels(tmp_path):
    stamps = ["1970-01-01T01:00:00+01:00", "1970-01-01 00:01:00"]
    path = write(tmp_path / "a.csv", timestamp=stamps, x=["", 2], anomaly=[0, 1], changepoint="01")
    (times, values), faulty = read_series(path)
    assert (times.tolist(), faulty.tolist()) == ([0, 60], [False, True])
    np.testing.assert_array_equal(values, [[np.nan], [2]])


def test_planted_faults_count_from_their_onset_and_false_alarms_by_the_month(tmp_path):
    rows = 43 * 288
    write(tmp_path / "site" / "a.csv", usable=noise(rows), coarse=np.arange(rows) % 9)
    cycles = Cycles.load(tmp_path, seed=0)
    (stretch,) = cycles.stretches
    for kind, (onset, deadline, (times, values)) in stretch.faults.items():
        changed = (values != stretch.untouched.values[: len(times)]).any(axis=1)
        assert (changed == (times >= onset)).all()
        assert deadline - onset == pytest.approx(DEADLINE_DAYS[kind] * DAY)

    offset, drift, stuck, *_ = stretch.faults.values()
    untouched = stretch.start + DAY * np.array([1, 2, 27, 28])
    alarms = [untouched, [offset.onset], [drift.onset - 1], [stuck.deadline], [], []]
    figures = cycles.score(lambda series: [Alarms.at(own) for own in alarms])["mean"]
    expected = {"offset": 1, "found": 0.2, "settled": 30 / 14, "learning": 3 * 30 / 28}
    assert figures == pytest.approx(dict.fromkeys(DEADLINE_DAYS, 0) | expected)


def test_a_labelled_fault_must_be_found_in_time(tmp_path):
    for name, onset in {"found": 200, "healthy": 300, "late": 200, "too_soon": 50}.items():
        write(tmp_path / f"{name}.csv", x=noise(300), label=1 * (np.arange(300) >= onset))
    method = at_rows([199, 209, 250], [5], [210], [55])
    score = Labelled.load(tmp_path, Layout(within=10)).score(method)
    assert score == pytest.approx((750, 2, 2, 1, 2 * (1 - np.exp(-10 * 2 / 750)), 3))


def test_a_compressor_is_jammed_off_and_on(tmp_path):
    write(tmp_path / "day.csv", power=80 * (np.arange(1_440) % 60 < 20))
    fridges = Fridges.load(tmp_path, seed=0)
    assert [np.unique(one.values[900:]).tolist() for one in fridges.days[0]] == [[0, 80], [0], [80]]
    assert fridges.score(at_rows([10, 1_000], [899, 1_140], [1_139])) == (1, 2, 0, 1)


def test_the_band_alarms_once_for_each_exit_whatever_is_absent():
    values = np.arange(200.0) % 2
    values[[120, 121, 122, 123, 150]] = 5, 5, np.nan, 5, -5
    (alarms,) = peers.static_band([Series(np.arange(200.0), values[:, None])])
    assert (alarms.times.tolist(), alarms.recoveries.tolist()) == ([120, 150], [124, 151])


def test_the_regression_names_a_channel_that_parts_from_the_others_within_its_range():
    values = noise(2_000).reshape(200, 10)
    values = 10 * values[:, :1] + 0.1 * values[:, 1:]
    values[150:, 3] += 3
    series = [Series(np.arange(200.0), values.clip(-15, 15))]
    (alarms,) = peers.fixed_regression(series)
    assert alarms.channels[alarms.times == 150].tolist() == [3]
    assert len(peers.static_band(series)[0].times) == 0


def test_a_recovery_is_not_counted():
    times = np.arange(1_200.0)
    values = (noise(1_200) + 6 * ((times >= 600) & (times < 800)))[:, None]
    with DEFAULT.bank(1) as bank:
        opening, closing = bank.update([0] * len(times), values, times)
    assert closing.phase == "recovered"
    (alarms,) = DEFAULT([Series(times, values)])
    assert (alarms.times.tolist(), alarms.recoveries.tolist()) == ([opening.time], [closing.time])


def hourly(folder, **channels):
    stamps = np.datetime64("2024-01-01T00") + np.arange(43 * 24)
    write(folder / "a.csv", timestamp=stamps, **channels)
    return folder


def daily_wave():
    return 10 + 5 * np.cos(2 * np.pi * (np.arange(43 * 24) - 13) / 24) + 0.01 * noise(43 * 24)


def test_episodes_are_scored_by_their_pages_and_recoveries(tmp_path):
    episodes = Episodes.load(hourly(tmp_path / "site", x=daily_wave()), seed=0)
    (stretch,) = episodes.stretches
    outage, offset, *_ = stretch.faults.values()
    times, values = outage.series
    out = times[(values != stretch.untouched.values[: len(times)])[:, 0]]
    assert (out % DAY / HOUR).tolist() == [11, 12, 13, 14]

    def alarms(start, told, pages=(), recoveries=()):
        told, pages, recoveries = (start + HOUR * np.array(h) for h in (told, pages, recoveries))
        return Alarms(told, np.zeros(len(told), int), pages, recoveries)

    found = [
        alarms(stretch.start, [1, 700, 800], pages=[1, 700]),
        alarms(outage.onset, [5], recoveries=[8]),
        alarms(offset.onset, [48], pages=[48], recoveries=[100]),
        alarms(offset.onset, [2, 49], pages=[49], recoveries=[1]),
        alarms(offset.onset, [-1], pages=[-1], recoveries=[3]),
    ]
    assert episodes.score(lambda series: found)["mean"] == pytest.approx(
        {"pages": 30 / 14, "outage_told": 1, "outage_ended": 1}
        | {"fault_paged": 1 / 3, "false_recovery": 1 / 2}
    )


def test_a_related_fault_is_found_only_by_naming_its_channel_in_time(tmp_path):
    own = noise(3 * 43 * 24).reshape(3, -1)[:, ::-1]
    folder = hourly(tmp_path, a=daily_wave() + own[0] / 9, apart=own[1], b=daily_wave())
    stretches = Related.load([folder], seed=0).stretches
    assert sorted(channel for _, channel in stretches) == [0, 2]
    stretch, channel = stretches[0]
    for onset, _, (times, values) in stretch.faults.values():
        rows, channels = np.nonzero(values != stretch.untouched.values[: len(times)])
        assert (set(channels), rows.tolist()) == (
            {channel},
            np.flatnonzero(times >= onset).tolist(),
        )

    loss, offset, drift, detached = stretch.faults.values()
    placed = [
        *((stretch.start + 30 * DAY, 0), (loss.onset, channel), (offset.onset, 1)),
        *((drift.deadline, channel), (detached.onset - 1, channel)),
    ]
    found = [Alarms.at([time])._replace(channels=np.array([named])) for time, named in placed]
    assert Related(stretches[:1]).score(lambda series: found)["mean"] == pytest.approx(
        {"loss": 1, "offset": 0, "drift": 0, "detached": 0, "found": 0.25, "settled": 30 / 14 / 3}
    )


def test_a_fleets_days_are_labelled_and_scored_in_its_own_zone(tmp_path):
    lines = ["timestamp,sensor,power,irradiance"]
    for day, quarter in np.ndindex(5, 96):
        time = f"2020-05-1{day}T{quarter // 4:02}:{quarter % 4 * 15:02}:00+05:30"
        sun = float(24 <= quarter < 72)
        lines.append(f"{time},weather,,{sun}")
        # The first inverter has an outage while learning, one that counts, and one too short.
        is_out = 40 <= quarter < {1: 50, 3: 44, 4: 43}.get(day, 0)
        lines += [f"{time},{n},{900 * sun * (n > 0 or not is_out)}," for n in range(5)]
    (tmp_path / "plant.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    plant = fleet.Fleet.load(tmp_path)
    assert plant.score(fleet.median_comparison) == (1, 1, 8, 0)
    assert plant.score(at_rows([4 * 96], [3 * 96 - 1, 3 * 96], [], [], [])) == (1, 0, 8, 1)


def test_a_stretch_that_two_sets_have_drawn_is_run_once(tmp_path):
    hourly(tmp_path / "cycles" / "site", x=daily_wave())

    def counted(series):
        with (tmp_path / "runs").open("a") as runs:
            runs.write("." * len(series))
        return peers.static_band(series)

    sensors = Sensors.load(tmp_path, ["cycles", "episodes"], seed=0)
    sensors.score({"band": counted}, ["cycles"])
    scores = sensors.score({"band": counted}, ["cycles", "episodes"])
    assert len((tmp_path / "runs").read_text()) == 1 + 5 + 4
    alone = Episodes.load(tmp_path / "cycles", seed=0).score(peers.static_band)
    assert scores["band"]["episodes"] == alone


@pytest.mark.parametrize("name", ["sensors", "peers", "ablation"])
def test_every_detector_has_its_row(name, tmp_path):
    faulty = np.arange(200) >= 150
    values = noise(200) + 20 * faulty
    write(tmp_path / "wells" / "a.csv", x=values, flat=np.zeros(200), label=1 * faulty)
    report = REPORTS[name].on(["wells"])
    scores = Sensors.load(tmp_path, report.sets, seed=0).score(report.detectors, report.sets)
    rows = [line for line in "\n".join(report.tables(scores)).splitlines() if " of 1 |" in line]
    assert len(rows) == len(report.detectors)
    assert "| 1 of 1 |" in rows[0]
