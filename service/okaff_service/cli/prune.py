"""List, or delete, the group's checkpoints of topics that are gone."""

import time
from argparse import ArgumentParser, Namespace

from okaff_service.cli.flags import add_settings, seconds, settings_from
from okaff_service.cli.terminal import note, printable
from okaff_service.errors import ServiceError, UsageError
from okaff_service.runtime.checkpoints.leftovers import TopicFolder, topic_folders
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import ClusterTopics

_USED = {"bootstrap_servers", "kafka", "msk_iam_region", "group_id", "state_dir"}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--delete", action="store_true", help="Delete them. Default: only list.")
    parser.add_argument(
        "--unused-s",
        type=seconds,
        default=86_400,
        metavar="S",
        help="Keep a folder that was written to in the last S seconds. Default: a day.",
    )
    add_settings(parser, only=_USED)


def run(arguments: Namespace) -> None:
    settings = settings_from(arguments)
    # Folders are listed before topics, so that none can be of a topic newer than the list.
    try:
        folders = topic_folders(settings.state_dir, settings.group_id)
    except OSError as error:
        raise UsageError(f"cannot read {error.filename}: {error.strerror}") from None
    topics = ClusterTopics(Clients(settings)).describe_all()
    if not all(topic.has_id for topic in topics):
        raise ServiceError("these brokers give topics no ids, so none can be shown to be gone")
    living = {label for topic in topics for label in (topic.id, topic.name)}
    gone = [folder for folder in folders if not folder.belongs_to(living)]
    if gone and len(gone) == len(folders):
        raise ServiceError(
            f"no folder is of a topic at {settings.bootstrap_servers}, so this may be the wrong "
            "cluster or user. Nothing was deleted"
        )
    unused = [folder for folder in gone if time.time() - folder.written_at_s >= arguments.unused_s]
    for folder in gone:
        status = "recent" if folder not in unused else "deleted" if arguments.delete else "gone"
        if status == "deleted":
            _delete(folder)
        print(printable(f"{status:<8} {folder.size_bytes:>13}  {folder.path}"))
    advice = " Add --delete to delete those marked gone." if unused and not arguments.delete else ""
    note(f"{len(gone)} of {len(folders)} folders are of topics that are gone.{advice}")


def _delete(folder: TopicFolder) -> None:
    try:
        folder.delete()
    except OSError as error:
        raise ServiceError(f"cannot delete {error.filename}: {error.strerror}") from None
