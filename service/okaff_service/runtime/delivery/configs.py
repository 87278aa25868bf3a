"""The settings under which each topic is to be read from now on."""

from collections.abc import Callable

from okaff_service.pipeline import PipelineConfig

# By the topic's name. Any thread may ask, and often.
ConfigByTopic = Callable[[str], PipelineConfig]


def for_every_topic(config: PipelineConfig | ConfigByTopic) -> ConfigByTopic:
    return (lambda _: config) if isinstance(config, PipelineConfig) else config
