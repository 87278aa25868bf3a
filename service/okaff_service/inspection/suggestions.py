"""Try advice on the sample before it is given, and find the settings that do nothing to it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.inspection.advice import Advice
from okaff_service.inspection.peers import suggested_groups
from okaff_service.inspection.signs import Sign
from okaff_service.inspection.trial import Sample, Trial
from okaff_service.pipeline.transforms.settings import RoleSettings

# Reads the same sample with some settings changed. It may raise `UsageError`.
Resample = Callable[[dict[str, Any]], Sample]

_MOST_TRIALS = 12
"""The sample is read again so often at most for advice, and as often for the given settings."""

# Limits are not meant to have an effect, and the zone also decides the daily patterns.
_NOT_JUDGED = ("max_message_bytes", "max_channels", "timezone")


def suggestions(trial: Trial, resample: Resample) -> list[Sign]:
    """Each is tried with those before it, which may also bring further signs to light."""
    taken, chosen, tried = list[Sign](), dict[str, Any](), list[dict[str, Any]]()
    while len(tried) < _MOST_TRIALS:
        untried = (s for s in _signs(trial) if s.settings and s.settings not in tried)
        sign = next((s for s in untried if chosen.keys().isdisjoint(s.settings)), None)
        if sign is None:
            break
        tried.append(sign.settings)
        other = _tried(resample, chosen | sign.settings)
        if other and _is_better(other, trial, sign):
            trial, chosen = other, chosen | sign.settings
            taken.append(sign)
    left = {s.subject: _without_advice(s) for s in _signs(trial) if s.subject != "states"}
    return [*taken, *left.values(), *suggested_groups(trial)]


def idle_settings(trial: Trial, resample: Resample, is_table: bool) -> Iterator[str]:
    """A sentence on each setting, or entry of one, without which the sample reads the same."""
    digest = trial.digest()
    for what, without in islice(_removals(trial), _MOST_TRIALS):
        # A table's reader refuses a column that it lacks, and may well have guessed the same one.
        if is_table and without.keys() & {"id_field", "time_field"}:
            continue
        if (other := _tried(resample, without)) and other.digest() == digest:
            yield f"{what} has no effect on this sample"


def _removals(trial: Trial) -> Iterator[tuple[str, dict[str, Any]]]:
    config = trial.sample.config
    for group, given in ((DecodingSettings, config.decoding), (RoleSettings, config.watching)):
        for name, field in group.model_fields.items():
            if name in _NOT_JUDGED or (value := getattr(given, name)) == field.default:
                continue
            if type(value) is not tuple or len(value) < 2:
                shown = list(value) if type(value) is tuple else value
                yield f"the setting {name} = {shown!r}", {name: field.default}
                continue
            for entry in value:
                yield f"{entry!r} in {name}", {name: [other for other in value if other != entry]}


def _signs(trial: Trial) -> list[Sign]:
    names = {name for _, name in trial.channels}
    levels = {n for (_, n), how in trial.channels.items() if how.role == "level" and not how.states}
    return [*trial.sample.signs, *Advice(trial.survey).signs(names, levels)]


def _tried(resample: Resample, settings: dict[str, Any]) -> Trial | None:
    try:
        return Trial(resample({n: tuple(v) if type(v) is list else v for n, v in settings.items()}))
    except UsageError:
        return None


def _is_better(new: Trial, old: Trial, sign: Sign) -> bool:
    """It must end the sign and change what is watched, and may lose no message or series."""
    if any(other.settings == sign.settings for other in _signs(new)):
        return False
    if sign.subject == "keys":  # It changes where readings go, and not how they are read.
        return True
    if not new.readings or new.unread() > old.unread() or new.digest() == old.digest():
        return False
    is_scattered = 2 * len(new.readings) > new.readings.total()
    return not is_scattered or len(new.readings) <= len(old.readings)


def _without_advice(sign: Sign) -> Sign:
    """What is wrong is still worth saying when the setting for it did not help."""
    if not sign.settings:
        return sign
    problem = sign.text.rpartition(": set ")[0] or sign.text
    return Sign(sign.subject, f"{problem}; no setting that was tried reads the sample better", {})
