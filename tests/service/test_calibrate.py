import json

import numpy as np
import pytest

from okaff_core import Config, calibrate_limit
from okaff_service.cli import main

QUICK = ["--arl", "60", "--runs", "100", "--features", "16"]


def test_it_prints_flags_for_the_limit_of_a_reference_file(tmp_path, capsys):
    rows = np.random.default_rng(0).normal(size=(500, 2)).round(4)
    path = tmp_path / "pump.csv"
    path.write_text("a,b\n" + "".join(f"{a},{b}\n" for a, b in rows) + "1.5,\n")
    assert main(["calibrate", str(path), "--rule", "fixed", *QUICK]) == 0
    expected = calibrate_limit(60, 2, Config(rule="fixed", features=16), reference=rows, runs=100)
    out, err = capsys.readouterr()
    assert out == f"--rule fixed --limit {expected.limit:.4g}\n"
    assert "unreadable or incomplete: 1." in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--rule", "calibrated"], "takes arl directly"), (["--dim", "0"], "dim must be")],
)
def test_misuse_is_named(flags, message, capsys):
    assert main(["calibrate", *flags, *QUICK]) == 2
    assert message in capsys.readouterr().err


def test_a_reference_file_is_read_as_detect_reads_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("OKAFF_MESSAGE_FORMAT", "java-double")
    path = tmp_path / "pump.tsv"
    path.write_text("a\tb\n" + "".join(f"1,{n * 37 % 1000:03}\tx\n" for n in range(300)))
    assert main(["calibrate", str(path), *QUICK]) == 2
    assert "--decimal comma" in capsys.readouterr().err
    assert main(["calibrate", str(path), "--decimal", "comma", *QUICK]) == 0
    assert "Rows used: 300." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("metrics", "status", "said"),
    [(["temp"], 0, "Channels: temp. Rows used: 300."), (["temp", "rpm"], 2, "of 2 streams")],
)
def test_the_metrics_of_a_file_are_not_mixed(tmp_path, capsys, metrics, status, said):
    values, path = np.random.default_rng(0).normal(size=300), tmp_path / "pump.jsonl"
    messages = ({"metric": metric, "value": value} for value in values for metric in metrics)
    path.write_text("\n".join(map(json.dumps, messages)))
    assert main(["calibrate", str(path), *QUICK]) == status
    assert said in capsys.readouterr().err
