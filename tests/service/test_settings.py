import pytest

from okaff_core import Config
from okaff_service.cli.flags import settings_from
from okaff_service.cli.main import build_parser
from okaff_service.errors import UsageError
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.settings import unknown_variables


@pytest.fixture
def load(tmp_path):
    def load(*flags, toml=""):
        (tmp_path / "okaff.toml").write_text(toml)
        config = ["--config", str(tmp_path / "okaff.toml")]
        return settings_from(build_parser().parse_args(["serve", *config, *flags]))

    return load


def test_the_defaults_are_the_documented_ones(load):
    settings = load()
    assert (settings.group_id, settings.http_port) == ("okaff", 8000)
    assert (settings.input_topic, settings.alarm_topic) == ("okaff.readings", "okaff.alarms")
    assert (settings.reject_topic, settings.delivery) == ("okaff.rejects", "exactly-once")
    assert settings.pipeline_config().detector == Config(time_unit="ms")


def test_flags_beat_variables_which_beat_the_file(load, monkeypatch):
    monkeypatch.setenv("OKAFF_GROUP_ID", "variable")
    monkeypatch.setenv("OKAFF_HTTP_PORT", "2")
    monkeypatch.setenv("OKAFF_EXCLUDE", "a, b")
    settings = load("--port", "3", toml='http_port = 1\ngroup_id = "file"\nseed = 9')
    assert (settings.http_port, settings.group_id, settings.seed) == (3, "variable", 9)
    assert settings.pipeline_config().decoding.exclude == ("a", "b")


def test_kafka_properties_merge_from_every_source_and_stay_secret(load, monkeypatch):
    monkeypatch.setenv("OKAFF_KAFKA__SASL_PASSWORD", "hunter2")
    monkeypatch.setenv("OKAFF_KAFKA__CLIENT_ID", "variable")
    toml = '[kafka]\nclient.id = "file"\n"check.crcs" = true'
    settings = load("-X", "client.id=a=b", toml=toml)
    assert {name: value.get_secret_value() for name, value in settings.kafka.items()} == {
        "sasl.password": "hunter2",
        "client.id": "a=b",
        "check.crcs": "true",
    }
    assert "hunter2" not in repr(settings) + str(settings.pipeline_config().to_dict())


@pytest.mark.parametrize(
    ("flags", "toml", "words"),
    [
        ((), "burnin = 60", "no setting burnin .did you mean burn_in"),
        ((), "burn_in = ", "not valid TOML"),
        (("--rule", "magic"), "", "magic"),
        (("--rule", "fixed", "--arl", "1000"), "", "arl"),
        (("--min-change", "-1"), "", "^min_change: give a number of 0 or more[^;]*$"),
        ((), '[[streams]]\nmatch = "a"\nmin_change = {t = "x"}', "^streams.0.min_change: [^;]*$"),
        (("--port", "eighty"), "", "http_port"),
        (("--alarm-topic", "okaff.readings"), "", "read back"),
    ],
)
def test_a_bad_setting_is_named(load, flags, toml, words):
    with pytest.raises(UsageError, match=words):
        load(*flags, toml=toml)


@pytest.mark.parametrize("given", ["enable.auto.commit=true", "no.such.thing=1"])
def test_an_unknown_or_unsafe_kafka_property_is_refused(load, given):
    with pytest.raises(UsageError, match=given.partition("=")[0]):
        Clients(load("-X", given)).consumer("group")


def test_only_variables_that_are_nearly_a_setting_get_a_remark():
    sound = ["OKAFF_ARL", "okaff_arl", "OKAFF_CONFIG", "OKAFF_KAFKA__SASL_PASSWORD", "HTTP_PORTS"]
    from_kubernetes = ["OKAFF_API_SERVICE_HOST", "OKAFF_API_PORT", "OKAFF_API_PORT_8000_TCP"]
    (remark,) = unknown_variables([*sound, *from_kubernetes, "OKAFF_BOOTSTRAP_SERVER"])
    assert remark.endswith("(did you mean OKAFF_BOOTSTRAP_SERVERS?)")
