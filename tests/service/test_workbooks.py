"""A workbook's times, formulas and limits."""

import re
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest.files import workbook
from tests.support.files import read_file

openpyxl = pytest.importorskip("openpyxl")

START = datetime(2026, 7, 1)
START_S = START.replace(tzinfo=UTC).timestamp()
SHEET = "xl/worksheets/sheet1.xml"
ROWS = [("time", "v"), *((START + timedelta(hours=n), n) for n in range(30))]
READINGS = [("pump", START_S + 3_600 * n, {"v": n}) for n in range(30)]


@pytest.fixture
def save(tmp_path):
    def save(*sheets, time_format=None, epoch=None, changes=()):
        """Each change is a part of the archive, a pattern, and what takes its place."""
        book, path = openpyxl.Workbook(), tmp_path / "pump.xlsx"
        book.remove(book.active)
        book.epoch = epoch or book.epoch
        for number, rows in enumerate(sheets, 1):
            sheet = book.create_sheet(f"S{number}")
            for row in rows:
                sheet.append(row)
            for cell in sheet["A"] if time_format else ():
                cell.number_format = time_format
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        for name, pattern, text in changes:
            parts[name], count = re.subn(pattern, text, parts.get(name, ""))
            assert count
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
        return path

    return save


def after_the_rows(xml):
    return [(SHEET, "(?=</sheetData>)", xml)]


@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
@pytest.mark.parametrize("time_format", ["General", "yyyy-mm-dd hh:mm", "h:mm", "d-mmm"])
def test_days_count_from_the_workbooks_own_first(save, epoch, time_format):
    rows = [ROWS[0], *(((time - epoch) / timedelta(days=1), v) for time, v in ROWS[1:])]
    assert read_file(save(rows, time_format=time_format, epoch=epoch)).readings == READINGS


@pytest.mark.parametrize("time_format", ["h:mm:ss", "h:mm AM/PM", "[h]:mm:ss", "dd hh:mm"])
@pytest.mark.parametrize("first_hour", [0, 18, 30])
def test_a_time_of_day_that_a_formula_ran_on_for_months_keeps_running(
    save, time_format, first_hour
):
    hours = range(first_hour, 24 * 70, 6)
    path = save([ROWS[0], *((hour / 24, 1) for hour in hours)], time_format=time_format)
    assert read_file(path).times_s() == [3_600 * hour for hour in hours]


SHARED_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
V = '<c r="B1".*?</c>'
SHARED = [
    (SHEET, V, '<c r="B1" t="s"><v>1</v></c>'),
    ("xl/texts.xml", "^", f'<sst xmlns="{MAIN}"><si><t>x</t></si><si><t>v</t></si></sst>'),
    (
        "[Content_Types].xml",
        "(<Types[^>]*>)",
        rf'\1<Override PartName="/xl/texts.xml" ContentType="{SHARED_TYPE}"/>',
    ),
]
WRITERS = {
    "no references": [(SHEET, r' r="\w+"', "")],
    "a prefix": [(SHEET, "<(/?)(?=[a-z])", r"<\1x:"), (SHEET, "xmlns=", "xmlns:x=")],
    "indented": [(SHEET, "><", ">\n  <")],
    "shared texts": SHARED,
    "phonetic text": [
        (SHEET, V, '<c t="inlineStr"><is><r><t>v</t></r><rPh><t>x</t></rPh></is></c>')
    ],
    "a formula of no text": [(SHEET, "</row>", '<c t="str"><f>""</f><v></v></c></row>')],
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_sheet_is_the_same_however_its_xml_is_written(save, writer):
    found = read_file(save(ROWS, changes=WRITERS[writer]))
    assert (found.readings, found.notes) == (READINGS, ["Time column: time"])


SCALED = [(*ROWS[0], "scaled"), *((*row, "=B2*2") for row in ROWS[1:])]


@pytest.mark.parametrize("saved", ["", "<v>0</v>"])
def test_a_channel_of_formulas_with_no_saved_value_is_named_and_costs_no_other(save, saved):
    found = read_file(save(SCALED, changes=[(SHEET, "<v ?/>|<v></v>", saved)]))
    assert found.readings == READINGS
    (note,) = found.notes[1:]
    assert "row 2: scaled is a formula with no saved value" in note


def test_a_formula_that_was_calculated_may_be_zero(save):
    zeros = SHEET, "<v ?/>|<v></v>", "<v>0</v>"
    for change in (
        ("xl/workbook.xml", 'fullCalcOnLoad="1"', ""),
        (SHEET, '(C9"><f>.*?<v>)0', r"\g<1>7"),
    ):
        assert read_file(save(SCALED, changes=[zeros, change])).readings[0][2]["scaled"] == 0


@pytest.mark.parametrize("first", [2, 3, 31])
def test_times_that_are_formulas_with_no_saved_value_are_refused(save, first):
    rows = [*ROWS[: first - 1], *(("=NOW()", v) for _, v in ROWS[first - 1 :])]
    with pytest.raises(UsageError, match=f"row {first}: time is a formula with no saved value"):
        read_file(save(rows))


def test_a_total_with_no_saved_value_is_only_left_out(save):
    assert read_file(save([*ROWS, ("Total", "=SUM(B:B)")])).readings == READINGS


def test_empty_formatted_rows_take_no_memory(save):
    def peak_bytes(count):
        row = '<row r="{0}" s="1" customFormat="1"><c r="A{0}" s="1"/></row>'
        last = '<row r="1048576"><c><v>46300.5</v></c><c><v>7</v></c></row>'
        xml = "".join(map(row.format, range(40, count))) + last.replace("<c>", '<c s="1">', 1)
        path = save(ROWS, changes=[*after_the_rows(xml), (SHEET, "<dimension.*?>", "")])
        tracemalloc.start()
        try:
            *first, last = read_file(path).readings
            assert (first, last[2]) == (READINGS, {"v": 7})
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(3_000) + 500_000 > peak_bytes(30_000)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (after_the_rows('<row r="1048577"/>'), "over 1,048,576 rows"),
        (after_the_rows('<row><c r="XFE40"><v>1</v></c></row>'), "over 16,384 columns"),
        (after_the_rows("<a>" * 20 + "</a>" * 20), "nested over 16 levels"),
        (after_the_rows("<row/>" * 2_000_000), "unpacks to over 500 times its size"),
        ([("xl/styles.xml", "(?=</cellXfs>)", "<xf/>" * 2_000_000)], "over 500 times its size"),
        ([(SHEET, "(?=<worksheet)", '<!DOCTYPE a [<!ENTITY b "c">]>')], "a document type"),
        ([(SHEET, "</sheetData>.*", "")], "its sheet S1 is damaged"),
        ([(SHEET, V, '<c t="s"><v>99</v></c>')], "its sheet S1 is damaged"),
    ],
    ids=lambda value: value if type(value) is str else "",
)
def test_a_workbook_that_is_damaged_or_past_a_limit_says_so(save, changes, words):
    with pytest.raises(UsageError, match=words):
        read_file(save(ROWS, changes=changes))


@pytest.mark.parametrize("limit", ["_LARGEST_STRINGS_BYTES", "_LARGEST_WHOLE_PART_BYTES"])
def test_the_parts_that_are_held_in_memory_have_a_limit(save, monkeypatch, limit):
    monkeypatch.setattr(workbook, limit, 50)
    with pytest.raises(UsageError, match=r"\.xml has over .* MiB"):
        read_file(save(ROWS, changes=SHARED))


def test_a_damaged_sheet_costs_no_other_but_no_cover_stands_in_for_it(save):
    damage = [(SHEET, "</sheetData>.*", "")]
    found = read_file(save(ROWS, ROWS, changes=damage))
    assert found.readings == READINGS
    assert found.notes[0].startswith("Left out: its sheet S1 is damaged")
    with pytest.raises(UsageError, match="its sheet S1 is damaged"):
        read_file(save(ROWS, [("Version", 2)], changes=damage))
