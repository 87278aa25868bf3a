"""Whole commands that need no Kafka installed."""

import errno
import json
import socket
import subprocess
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import pytest

from okaff_service.cli import main
from okaff_service.cli.main import build_parser
from okaff_service.errors import ServiceError
from tests.support.alertmanager import serving
from tests.support.processes import OKAFF, Deployment
from tests.support.readings import plant_messages
from tests.support.waiting import eventually, free_ports


def demo_alarms(*arguments, until):
    """Alarms up to the first that satisfies `until`. The demo is then stopped and must exit 0."""
    command = [*OKAFF, "demo", *arguments, "--port", "0", "--format", "jsonl", "--duration", "60"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as demo:
        found = next(filter(until, map(json.loads, demo.stdout)), None)
        demo.terminate()
        demo.communicate()
    assert demo.returncode == 0
    return found


def test_the_demo_finds_the_plants_first_fault():
    alarm = demo_alarms(
        until=lambda alarm: alarm["stream"] == "north/pump" and alarm["index"] > 659
    )
    assert (alarm["change_index"], alarm["channels"][0]["kind"]) == (660, "level_down")


@pytest.mark.long
def test_the_demo_replays_a_file_through_its_broker(tmp_path):
    path = tmp_path / "pump.jsonl"
    path.write_bytes(b"\n".join(value for _, value in plant_messages(streams=1, length=2_100)))
    alarm = demo_alarms(path, until=lambda alarm: alarm["index"] >= 2_000)
    assert (alarm["stream"], alarm["source"]["topic"]) == ("pump", "okaff.readings")


@pytest.mark.long
def test_the_demo_alerts_as_a_group_of_its_own_and_warns_of_nothing():
    alerts = []

    def answer(_, body):
        alerts.extend(json.loads(body or b"[]"))
        return 200, {}, b"[]"

    with serving(answer) as url:
        command = [*OKAFF, "demo", "--port", "0", "--duration", "60", "--alertmanager-url", url]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as demo:
            eventually(lambda: alerts, "an alert")
            demo.terminate()
            _, log = demo.communicate()
    assert alerts[0]["labels"]["consumer_group"] == "okaff-demo"
    assert b"WARNING" not in log


def test_the_demo_leaves_a_real_sites_alertmanager_alone(monkeypatch):
    monkeypatch.setenv("OKAFF_ALERTMANAGER_URL", "http://127.0.0.1:9093")
    monkeypatch.setattr("okaff_service.cli.demo.HttpServer", Mock())
    start = Mock(side_effect=ServiceError("stop here"))
    monkeypatch.setattr("okaff_service.cli.demo.running_worker", start)
    assert main(["demo"]) == 1
    assert start.call_args.args[0].alertmanager_url == ()


def test_without_a_broker_the_worker_is_live_not_ready_and_says_why_once(tmp_path):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    with closing(Deployment(address, tmp_path)) as deployment:
        worker = deployment.start_worker()
        eventually(lambda: address in worker.get("/readyz").text, "the cause in /readyz")
        assert [worker.get(path).status_code for path in ("/livez", "/readyz")] == [200, 503]
        assert worker.terminate() == 0
        assert worker.log_path.read_text().count("cannot reach Kafka") == 1


def test_a_misspelt_variable_is_named_in_the_log(tmp_path, monkeypatch):
    monkeypatch.setenv("OKAFF_HTTP_TOKN", "quince")
    with closing(Deployment(f"127.0.0.1:{free_ports(1)[0]}", tmp_path)) as deployment:
        worker = deployment.start_worker()
        worker.wait_until_live()
        assert "did you mean OKAFF_HTTP_TOKEN" in worker.log()
        assert "quince" not in worker.log()


def test_a_taken_port_is_reported(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["demo", "--port", str(taken.getsockname()[1]), "--duration", "1"]) == 1
    assert "choose another with --port" in capsys.readouterr().err


@pytest.mark.parametrize(
    "error", [OSError(errno.EADDRNOTAVAIL, "not here"), socket.gaierror(-2, "unknown"), TypeError()]
)
def test_a_bad_host_is_not_blamed_on_the_port(error, monkeypatch, capsys):
    monkeypatch.setattr(socket, "create_server", Mock(side_effect=error))
    assert main(["demo", "--duration", "1"]) == 1
    notes = capsys.readouterr().err
    assert ("http_host must be" in notes, "--port" in notes) == (True, False)


@pytest.mark.parametrize("command", ["demo", "simulate"])
@pytest.mark.parametrize("duration", ["0", "-1", "nan", "soon"])
def test_a_bad_duration_is_named(command, duration, capsys):
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args([command, f"--duration={duration}"])
    assert "is not a positive number of seconds" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_the_output_is_reported_with_no_traceback():
    with Path("/dev/full").open("w") as full:
        command = [*OKAFF, "detect", "-", "--format", "csv"]
        done = subprocess.run(command, input=b"a\n1\n", stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(b"okaff: cannot write the output")
