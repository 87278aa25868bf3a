import json
import os
import struct
from hashlib import sha256

import pytest

from okaff_service.cli import main
from okaff_service.pipeline import PartitionProcessor, PipelineConfig, take_snapshot
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.format import (
    VERSION,
    Checkpoint,
    DamagedCheckpoint,
    Lineage,
    decode,
    encode,
)
from okaff_service.runtime.checkpoints.leftovers import topic_folders
from okaff_service.runtime.checkpoints.store import CheckpointName, FolderStore
from tests.service.processing import config_from, state_of
from tests.support import old_checkpoints
from tests.support.readings import ORIGIN, as_records, plant_messages, uninterrupted


def checkpoint(next_offset):
    processor = PartitionProcessor(ORIGIN, PipelineConfig())
    processor.process(as_records(plant_messages(streams=1, length=next_offset)))
    return Checkpoint(
        ORIGIN.topic_id, 0, Lineage("abc", 0, 1), next_offset, take_snapshot(processor)
    )


@pytest.fixture
def archive(tmp_path):
    return Archive(FolderStore(tmp_path, "group"), lambda: os.urandom(4).hex())


def offsets(archive):
    return sorted(name.next_offset for name in archive.names(ORIGIN))


def file_at(folder, offset):
    (path,) = folder.rglob(f"*-{offset:020d}-*")
    return path


def as_version_99(path):
    data = path.read_bytes()
    body = struct.pack("<I", 99) + data[44:]
    path.write_bytes(data[:8] + sha256(body).digest() + body)
    return path.read_bytes()


def test_any_flipped_bit_or_lost_end_is_noticed():
    data = b"".join(encode(checkpoint(5)))
    for place in [*range(60), *range(60, len(data), 97)]:
        with pytest.raises(DamagedCheckpoint):
            decode(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        with pytest.raises(DamagedCheckpoint):
            decode(data[:place])


def test_the_highest_offsets_are_kept_whenever_they_were_written(archive):
    for offset in (20, 50, 30, 40, 10):
        archive.save(checkpoint(offset))
    assert offsets(archive) == [30, 40, 50]
    assert archive.load_newest(ORIGIN, archive.names(ORIGIN)).next_offset == 50


def test_a_damaged_file_does_not_count_among_the_three(archive, tmp_path):
    for offset in (10, 20, 30):
        archive.save(checkpoint(offset))
    file_at(tmp_path, 30).write_bytes(b"torn")
    archive.save(checkpoint(40))
    assert offsets(archive) == [10, 20, 30, 40]


def test_a_renamed_file_is_not_trusted(archive, tmp_path):
    archive.save(checkpoint(10))
    path = file_at(tmp_path, 10)
    path.rename(path.with_name(path.name.replace("010-", "011-")))
    assert archive.load_newest(ORIGIN, archive.names(ORIGIN)) is None


def test_a_newer_releases_file_is_neither_loaded_nor_deleted(archive, tmp_path, caplog):
    archive.save(checkpoint(10))
    path = file_at(tmp_path, 10)
    newer = as_version_99(path)
    assert archive.load_newest(ORIGIN, archive.names(ORIGIN)) is None
    assert "version 99" in caplog.text
    later = Archive(FolderStore(tmp_path, "group"), lambda: "x")
    for offset in (20, 30, 40, 50):
        later.save(checkpoint(offset))
    later.discard(later.names(ORIGIN))
    assert list(tmp_path.rglob("*.ckpt")) == [path]
    assert path.read_bytes() == newer


@pytest.mark.parametrize("group", ["..", "../other", "/etc"])
def test_a_group_id_cannot_leave_the_state_folder(tmp_path, group):
    Archive(FolderStore(tmp_path / "state", group), lambda: "x").save(checkpoint(1))
    (path,) = tmp_path.rglob("*.ckpt")
    assert path.parents[3] == tmp_path / "state"


def test_an_unreadable_folder_is_not_an_empty_one(tmp_path):
    (tmp_path / "file").touch()
    assert FolderStore(tmp_path / "absent", "group").names("t", 0) == []
    with pytest.raises(NotADirectoryError):
        FolderStore(tmp_path / "file", "group").names("t", 0)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_checkpoint_of_every_version_opens_and_its_streams_go_on(version):
    archive = Archive(FolderStore(old_checkpoints.FOLDER, f"version-{version}"), None)
    loaded = archive.load_newest(ORIGIN, archive.names(ORIGIN))
    assert loaded.next_offset == old_checkpoints.SAVED_AT
    streams = loaded.processor.streams
    assert streams.channels == {"line 0/pump": ("flow",), "line 1/pump": ("flow", "rpm")}
    for stream in streams.channels:
        state = streams.bank_of(stream).state(stream)
        assert (state.count, state.status) == (old_checkpoints.SAVED_AT // 2, "monitoring")
        assert loaded.processor.view().last_alarm(stream).stream == stream

    alarms = loaded.processor.process(old_checkpoints.RECORDS[old_checkpoints.SAVED_AT :]).events
    expected = [("line 0/pump", 800, "level_down"), ("line 1/pump", 807, "level_down")]
    if version > 3:  # These hold the first change as an open episode, which the second worsens.
        later = uninterrupted(old_checkpoints.RECORDS)[2:]
        expected = [(alarm.stream, alarm.change_index, "level_down") for alarm in later]
    found = [(alarm.stream, alarm.change_index, alarm.channels[0].kind) for alarm in alarms]
    assert (found, len(found)) == (expected, 2)


def test_a_migrated_partition_knows_what_one_that_never_stopped_does():
    archive = Archive(FolderStore(old_checkpoints.FOLDER, "in-mid-period"), None)
    migrated = state_of(archive.load_newest(ORIGIN, archive.names(ORIGIN)).processor)
    unbroken = PartitionProcessor(ORIGIN, config_from(**old_checkpoints.MID_PERIOD_SETTINGS))
    unbroken.process(old_checkpoints.MID_PERIOD_RECORDS)
    whole = state_of(unbroken)
    migrated["clock"]["recent_ms"] = whole["clock"]["recent_ms"]  # no old format kept these
    for part in ("channels", "clock", "idle", "newcomers", "recent_alarms"):
        assert migrated[part] == whole[part]
    # Cadences, gaps and counters came later, and are learned from here on.
    for fact in ("profile", "seen_ms", "dated_ms", "unheard", "absences", "debts", "last_alarm"):
        assert migrated["facts"][fact] == whole["facts"][fact]
    # Only enough to tell a newcomer: a higher count would make a rare channel look dead.
    assert migrated["facts"]["readings"] == {"quiet": 2, "pair": 2, "once": 1}
    assert migrated["facts"]["unheard"] == {"quiet": 1, "pair": 0, "once": 0}
    assert migrated["facts"]["absences"] == {"pair": {"b": 213}}
    assert migrated["newcomers"] == ["once"]
    assert migrated["clock"]["pending_ms"]
    assert migrated["idle"]["records"]


def test_the_command_lists_sound_files(archive, tmp_path, capsys):
    size_bytes = archive.save(checkpoint(10))
    assert main(["checkpoints", str(tmp_path)]) == 0
    output = capsys.readouterr()
    row = ["sound", "0", "10", "1", str(size_bytes), str(file_at(tmp_path, 10))]
    assert (output.out.splitlines()[1].split(), "1 sound" in output.err) == (row, True)


def test_the_command_names_each_fault_and_changes_nothing(archive, tmp_path, capsys):
    for offset in (10, 20, 30):
        archive.save(checkpoint(offset))
    (file_at(tmp_path, 10).parent / "copy\x1b[2J.ckpt").write_bytes(
        file_at(tmp_path, 10).read_bytes()
    )
    file_at(tmp_path, 20).write_bytes(file_at(tmp_path, 20).read_bytes()[:-1])
    as_version_99(file_at(tmp_path, 30))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.ckpt")}

    assert main(["checkpoints", str(tmp_path), "--format", "jsonl"]) == 1
    findings = map(json.loads, capsys.readouterr().out.splitlines())
    assert [(finding["status"], finding["problem"]) for finding in findings] == [
        ("sound", None),
        ("damaged", "its checksum is wrong"),
        ("newer", f"its format is version 99; this release reads {VERSION}"),
        ("damaged", "it has been renamed, so no worker would find it"),
    ]
    assert main(["checkpoints", str(tmp_path)]) == 1
    assert "\x1b" not in capsys.readouterr().out
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.ckpt")} == before


def test_the_command_tells_an_empty_folder_from_a_missing_one(tmp_path, capsys):
    assert [main(["checkpoints", str(path)]) for path in (tmp_path, tmp_path / "typo")] == [0, 2]
    assert "typo: No such file" in capsys.readouterr().err


def test_a_file_of_many_stretches_is_written_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("okaff_service.runtime.checkpoints.store._CACHED_BYTES", 7)
    store, name = FolderStore(tmp_path, "group"), CheckpointName("topic", 0, "abc", 1, "0")
    pieces = [bytes(range(size)) for size in (3, 0, 7, 50, 14, 1)]
    store.write(name, list(map(memoryview, pieces)))
    assert store.read(name) == b"".join(pieces)


def test_leftovers_are_one_groups_and_no_link_is_followed(tmp_path):
    for group in ("ours", "theirs"):
        Archive(FolderStore(tmp_path, group), lambda: "x").save(checkpoint(1))
    (tmp_path / "ours" / "link").symlink_to(tmp_path / "theirs" / ORIGIN.topic_id)
    (folder,) = topic_folders(tmp_path, "ours")
    assert folder.belongs_to({ORIGIN.topic_id})
    folder.delete()
    assert [path.name for path in (tmp_path / "ours").iterdir()] == ["link"]
    assert len(list((tmp_path / "theirs").rglob("*.ckpt"))) == 1
