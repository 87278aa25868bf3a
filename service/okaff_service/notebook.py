"""`okaff detect` as a function of a pandas frame."""

import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent
from okaff_service.ingest.files.options import DECIMAL_MARKS, FileOptions, Remarks, Unreadable
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.ingest.files.tables.table import SEVERAL_SENSORS
from okaff_service.outputs.preview.alarm_rows import ALARM_COLUMNS, alarm_row
from okaff_service.outputs.preview.preview import OUT_OF_ORDER, Preview
from okaff_service.outputs.review import TimeRange
from okaff_service.settings import Settings, load_settings

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# Notes that begin so put the result in doubt. They are warnings too, since few read `attrs`.
_DOUBTS = ("frame, row", "No column", SEVERAL_SENSORS, OUT_OF_ORDER)
# The columns' types are stated, so that a result with no alarms has them too.
_TYPES = {
    **dict.fromkeys(("detected_at", "changed_at"), "datetime64[us, UTC]"),
    **dict.fromkeys(("index", "change_index", "row", "occurrence"), "int64"),
    **dict.fromkeys(("level_before", "level_after", "size"), "float64"),
    **dict.fromkeys(("spread_before", "spread_after"), "float64"),
}


def detect(
    frame: "DataFrame | Series",
    *,
    config: str | PathLike[str] | None = None,
    decimal: str | None = None,
    **settings: Any,
) -> "DataFrame":
    """The alarms that `okaff detect` gives for the same table, one a row.

    `settings` are the service's, such as `arl`, `exclude`, or `key` for the columns that name a
    long frame's streams. `config` is a TOML file of them. The result's `attrs["notes"]` says how
    the frame was read. Raises ValueError for a bad setting or a frame that cannot be read.
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("detect needs pandas: pip install 'okaff-service[pandas]'") from error
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"detect takes a pandas DataFrame or Series, not {type(frame).__name__}")
    if decimal is not None and decimal not in DECIMAL_MARKS:
        raise ValueError(f"decimal is 'point' or 'comma', not {decimal!r}")
    notes: list[str] = []
    remarks = Remarks("frame", notes.append, row_word="row")
    options = FileOptions(decimal=DECIMAL_MARKS.get(decimal or ""))
    try:
        alarms = _alarms(frame, _settings(settings, config), options, remarks)
    except UsageError as error:
        raise ValueError(str(error)) from None
    except Unreadable as error:
        raise ValueError(" ".join([f"cannot read the frame: {error}.", *notes])) from None
    for text in notes:
        if text.startswith(_DOUBTS):
            warnings.warn(text, stacklevel=2)
    rows = [[*alarm_row(alarm), [change.name for change in alarm.channels]] for alarm in alarms]
    result = pd.DataFrame(rows, columns=[*ALARM_COLUMNS, "channels"])
    result = result.rename(columns={"line": "row"}).astype(_TYPES)
    result.attrs["notes"] = notes
    return result


def _settings(given: dict[str, Any], config: str | PathLike[str] | None) -> Settings:
    if "key" in given and "id_field" in given:
        raise UsageError("key and id_field are one setting; give either")
    ids = given.pop("key", given.get("id_field"))
    if ids is not None:
        given["id_field"] = ",".join(map(str, ids)) if isinstance(ids, list | tuple) else str(ids)
    # A frame has no Kafka timestamps by which a stream could be idle.
    return load_settings(given | {"evict_after_s": 0}, Path(config) if config else None).for_files()


def _alarms(
    frame: "DataFrame", settings: Settings, options: FileOptions, remarks: Remarks
) -> list[AlarmEvent]:
    from okaff_service.ingest.files.frame import DataFrameReader

    reader = DataFrameReader(frame, settings, remarks)
    settings = settings.model_copy(update={"time_field": reader.time_field})
    timed, records = look_for_times(reader.records(settings, options), settings)
    preview = Preview.of_file(settings, timed, remarks, TimeRange())
    outcomes = preview.run(preview.file_batches(records))
    events = (event for outcome in outcomes for event in outcome.events)
    alarms = [event for event in events if isinstance(event, AlarmEvent)]
    if not preview.totals["readings"]:
        raise Unreadable("it has no readings")
    for text in preview.closing_notes():
        remarks.say(text)
    return alarms
