"""Offsets in the field carry these hashes. With any other, an upgrade could count as a gap."""

import gzip
import json
from dataclasses import replace

import pytest

from okaff_core import Config
from okaff_service.pipeline import (
    CoreSettings,
    PartitionProcessor,
    PipelineConfig,
    restore_processor,
    take_snapshot,
)
from okaff_service.pipeline.fingerprint import fingerprint
from okaff_service.runtime.checkpoints.format import decode
from tests.service.processing import config_from
from tests.support.old_checkpoints import FOLDER
from tests.support.readings import ORIGIN, as_records

DEFAULT = "f4097923002484f4"
TABLES = [{"match": "boiler/*", "rule": "fixed", "kinds": ["stuck"]}, {"match": "*", "seed": 3}]


@pytest.mark.parametrize(
    ("settings", "released"),
    [
        ({}, DEFAULT),
        ({"rule": "gaussian", "id_field": "id", "min_change": {"t": 2}}, "2aee744367664bd4"),
        ({"arl": 1e6, "evict_after_s": 0, "streams": TABLES}, "67de066913fc0c20"),
    ],
)
def test_the_released_settings_keep_the_released_fingerprint(settings, released):
    config = config_from(**settings)
    assert (
        config.fingerprint() == PipelineConfig.from_dict(config.to_dict()).fingerprint() == released
    )


def test_so_do_the_settings_in_a_released_checkpoint():
    (path,) = (FOLDER / "every-rule").rglob("*.ckpt")
    sequel = json.loads(gzip.decompress((FOLDER / "every-rule/sequel.json.gz").read_bytes()))
    config = PipelineConfig.from_dict(decode(path.read_bytes()).snapshot.data["settings"])
    assert config.fingerprint() == sequel["fingerprint"] == "d591c5831068f030"


def test_a_later_setting_of_the_detector_changes_nothing_at_its_default(monkeypatch):
    config, usual = config_from(), Config.to_dict
    monkeypatch.setattr(Config, "to_dict", lambda config: usual(config) | {"later_s": 60.0})
    assert config.fingerprint() == DEFAULT


def test_a_later_setting_takes_the_services_default_in_an_earlier_checkpoint(monkeypatch):
    """`step_size` plays a setting that the service gives another default than the library."""
    processor = PartitionProcessor(ORIGIN, config_from())
    processor.process(as_records([(b"s", b"1")]))
    snapshot, usual = take_snapshot(processor), CoreSettings.detector_config
    del snapshot.data["settings"]["detector"]["step_size"]
    monkeypatch.setattr(
        CoreSettings, "detector_config", lambda own: replace(usual(own), step_size=0.5)
    )
    restored = restore_processor(ORIGIN, snapshot)
    assert (
        restored.config.fingerprint()
        == config_from().fingerprint()
        == PipelineConfig().fingerprint()
    )
    assert restored.streams.bank_of("s").config.step_size == 0.5


@pytest.mark.parametrize("part", ["detector", "decoding", "watching"])
def test_a_later_setting_counts_once_it_is_set(part):
    defaults, given = config_from().to_dict(), config_from().to_dict()
    defaults[part]["later"] = given[part]["later"] = 1
    assert fingerprint(given, defaults) == DEFAULT
    given[part]["later"] = None
    assert fingerprint(given, defaults) != DEFAULT


def test_so_does_a_later_setting_of_a_table():
    config, defaults = config_from(streams=TABLES), config_from().to_dict()
    given = config.to_dict()
    given["watching"]["streams"][1]["later"] = None
    assert fingerprint(given, defaults) == config.fingerprint()
    given["watching"]["streams"][1]["later"] = 1
    assert fingerprint(given, defaults) != config.fingerprint()
