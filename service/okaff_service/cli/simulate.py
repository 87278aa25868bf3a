"""Publish the readings of a simulated plant to a real broker."""

import time
from argparse import ArgumentParser, Namespace

from okaff_service.cli.flags import add_duration_flag, add_settings, topic_settings_from
from okaff_service.cli.plant import TICK_S, Plant
from okaff_service.cli.terminal import note, watch_for_stop
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.sender import Sender
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.topics import ClusterTopics


def configure(parser: ArgumentParser) -> None:
    add_duration_flag(parser)
    add_settings(parser, ClusterSettings, without=("alarm_topic", "reject_topic"))


def run(arguments: Namespace) -> None:
    settings = topic_settings_from(arguments)
    stop_requested = watch_for_stop(arguments.duration)
    clients = Clients(settings)
    ClusterTopics(clients).ensure(settings.input_topic, settings.partitions)
    note(f"Sending a simulated plant to {settings.input_topic}. Ctrl-C stops.")
    sender, plant = Sender(clients), Plant(time.time())
    while not stop_requested():
        for key, value in plant.take(time.time()):
            sender.send(key, value)
        time.sleep(TICK_S)
    sender.flush()
    note(f"Sent {sender.delivered} messages to {settings.input_topic}.")
