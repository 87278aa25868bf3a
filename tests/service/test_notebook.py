import io
import sys

import numpy as np
import pandas as pd
import pytest

from okaff_service import detect
from okaff_service.cli import main

TIMES = pd.date_range("2024-03-01", periods=500, freq="min")
NOISE = np.random.default_rng(1).normal(0, 0.1, (500, 2))
WIDE = pd.DataFrame(NOISE + 5, TIMES, ["flow", "temp"]).round(3)
WIDE.iloc[400:, 0] += 3
SAME = ["detected_at", "changed_at", "index", "channel", "kind", "summary"]


@pytest.fixture(scope="module")
def expected():
    alarms = detect(WIDE[300:])
    assert len(alarms) > 0
    return alarms


def test_a_frame_gives_the_alarms_of_its_csv(tmp_path, capsys):
    frame = WIDE.astype("Float32")
    frame.iloc[::7, 1] = pd.NA
    frame.to_csv(tmp_path / "frame.csv")
    assert main(["detect", str(tmp_path / "frame.csv"), "--format", "csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), parse_dates=SAME[:2])
    alarms = detect(frame)
    compared = [*SAME, "stream", "phase"]
    assert alarms[compared].to_numpy().tolist() == printed[compared].to_numpy().tolist()
    first = alarms.iloc[0]
    assert (first.changed_at, first.channels) == (TIMES[400].tz_localize("UTC"), ["flow"])
    assert TIMES[first.row].tz_localize("UTC") == first.detected_at


@pytest.mark.parametrize(
    "frame",
    [
        WIDE.reset_index(names="when"),
        WIDE.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        WIDE.to_period("min"),
        WIDE.assign(when=TIMES.to_period("min")).set_axis(np.arange(500) * 2.0),
        WIDE.set_axis(TIMES.as_unit("s").astype("int64")),
        WIDE.set_axis(TIMES.strftime("%d.%m.%Y %H:%M")),
        WIDE.assign(ts=TIMES).set_index("ts", drop=False),
        WIDE.assign(ts=TIMES).set_axis(pd.Index(np.arange(500) * 2.0, name="sample")),
    ],
    ids=["column", "zone", "periods", "period column", "epoch", "text", "both", "numbered"],
)
def test_the_time_is_found_wherever_it_is(frame, expected):
    assert detect(frame[300:])[SAME].equals(expected[SAME])


def test_a_long_frame_has_a_stream_a_key_and_finds_it_or_warns():
    long = WIDE.rename_axis(columns="sensor").stack()
    assert set(detect(long, key=["sensor"]).stream) == {"flow"}
    assert set(detect(long[600:]).stream) == {"flow"}
    assert set(detect(WIDE[300:].melt(ignore_index=False)).stream) == {"flow"}
    with pytest.warns(UserWarning, match="--key sensor|no later") as caught:
        detect(long[:4])
    assert str(caught[0].message).endswith("add --key sensor")


def test_no_alarms_make_a_frame_of_the_same_columns(expected):
    quiet = detect(WIDE.temp[:50])
    assert (len(quiet), list(quiet)) == (0, list(expected))
    assert quiet.detected_at.dtype == expected.detected_at.dtype
    assert "Channels: temp" in quiet.attrs["notes"]


@pytest.mark.parametrize(
    ("frame", "settings", "cause"),
    [
        (WIDE, {"arll": 5}, "did you mean arl"),
        (WIDE, {"key": "sensor"}, "no column sensor"),
        (WIDE[:0], {}, "no rows"),
        (pd.DataFrame(), {}, "no columns"),
        (pd.DataFrame({"state": ["on", "off"]}), {}, "no readings.*Not measurements: state"),
    ],
)
def test_an_error_names_its_cause(frame, settings, cause):
    with pytest.raises(ValueError, match=cause):
        detect(frame, **settings)


def test_without_pandas_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"okaff-service\[pandas\]"):
        detect(WIDE)


def test_a_level_with_no_name_can_be_the_key():
    assert set(detect(WIDE[300:].stack(), key="level_1").stream) == {"flow"}
    assert "as with --key level_1" in " ".join(detect(WIDE[:20].stack()).attrs["notes"])


def test_columns_of_one_name_are_numbered():
    assert set(detect(WIDE[300:].set_axis(["v", "v"], axis=1).iloc[:, ::-1]).channel) == {"v#2"}


def test_durations_count_seconds_whatever_their_size():
    alarms = detect(WIDE[300:].set_axis(pd.to_timedelta(30_000 + np.arange(200) / 2, "s")))
    assert alarms.changed_at[0].timestamp() == 30_050


def test_an_index_is_the_time_though_a_column_has_its_name(expected):
    frame = WIDE[300:].rename_axis("time").assign(time=4.5)
    assert detect(frame)[SAME].equals(expected[SAME])
