"""Numbers and times as spreadsheets write them."""

import pytest

from opfd.formats.text.spreadsheet import Sheet, read_number
from opfd.formats.text.spreadsheet_times import TimeColumn


def numbers(delimiter, *cells):
    mark = Sheet("", delimiter, 1, []).decimal_mark(cells)
    return [read_number(cell, "p_kw", mark) for cell in cells]


def times(*cells, hints=""):
    column = TimeColumn("start", hints, cells)
    return [f"{column.read(cell):%Y-%m-%d %H:%M:%S}" for cell in cells]


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (",", ["1.500", "2"], [1.5, 2]),
        (";", ["1,500", "−2", "1E-01"], [1.5, -2, 0.1]),
        (";", ["1.500", "0.25"], [1.5, 0.25]),
        ("\t", ["1,012", "-0,998"], [1.012, -0.998]),
        (";", ["1.234,5", "1\u202f234,5", "1.234.567"], [1234.5, 1234.5, 1234567]),
        (",", ["1,234.5", "-1'234.5", "1 234"], [1234.5, -1234.5, 1234]),
    ],
)
def test_a_number_is_read_with_the_decimal_mark_of_its_table(delimiter, cells, expected):
    assert numbers(delimiter, *cells) == expected


@pytest.mark.parametrize(
    ("delimiter", "cells"),
    [
        (";", ["1.500"]),
        (",", ["1,500"]),
        ("\t", ["1.500", "2"]),
        (";", ["1,500", "2.5"]),
        (";", ["1,500", "1,234.5"]),
        (",", ["1.500", "2.5", "2,5"]),
    ],
)
def test_a_number_that_may_have_a_thousands_separator_is_refused(delimiter, cells):
    with pytest.raises(ValueError, match=r"may mean 1\.5 or 1500"):
        numbers(delimiter, *cells)


@pytest.mark.parametrize("cell", ["nan", "1e999", "#N/A", "5 kW", "1,23,4", "1.234.5", "12 34", "-", "1_000"])
def test_what_is_no_number_is_refused(cell):
    with pytest.raises(ValueError, match="is not a number"):
        numbers(",", cell)


@pytest.mark.parametrize(
    ("cell", "hints"),
    [
        ("2026-06-21T12:00:00.000Z", ""),
        ("2026-06-21 14:00:00+02:00", "Asia/Tokyo"),
        ("2026/6/21 8:30 -0330", ""),
        ("20260621 12:00 UTC", "MDY"),
        ("21.06.26 14:00", "europe/berlin"),
        ("21. 6. 2026 13.00", "UTC+1"),
        ("21/06/2026 12:00", ""),
        ("21/06/26 21:30", "Australia/Adelaide, DMY"),
        ("6/21/26 12:00 PM", ""),
        ("6/22/2026  12:00:00\u202fAM", "+12:00"),
        ("21-Jun-26 12:00", ""),
        ("June 21, 2026, 12:00", ""),
        ("20.06.2026 24:00", "UTC-12"),
        ("2026-06-21", "-12"),
    ],
)
def test_a_time_is_read_however_it_is_written(cell, hints):
    assert times(cell, hints=hints) == ["2026-06-21 12:00:00"]


def test_one_date_or_the_title_shows_the_order_of_day_and_month():
    assert times("12/06/2026", "13/06/2026")[0] == "2026-06-12 00:00:00"
    assert times("12/06/2026", hints="MDY") == ["2026-12-06 00:00:00"]
    assert times("06/06/2026") == ["2026-06-06 00:00:00"]


@pytest.mark.parametrize(
    ("cells", "hints", "cause"),
    [
        (["05/06/2026 12:00"], "", "may be on 2026-05-06 or 2026-06-05"),
        (["21/06/26"], "", "may be on 2021-06-26 or 2026-06-21"),
        (["13/06/2026", "06/14/2026"], "", "does not fit the order"),
        (["13/06/2026"], "MDY", "does not fit the order"),
        (["25.10.2026 02:30"], "Europe/Berlin", "occurs twice in Europe/Berlin"),
        (["29.03.2026 02:30"], "Europe/Berlin", "does not exist in Europe/Berlin"),
        (["46194,5"], "", "is a plain number"),
        (["12:00"], "", "Give a date and a time"),
        (["31.02.2026"], "", "cannot be read"),
        (["2026-06-21 24:01"], "", "cannot be read"),
        (["2026-06-21 13:00 PM"], "", "cannot be read"),
        (["9999-12-31 24:00"], "", "cannot be read"),
        (["2026-06-21"], "CET", "neither a time zone nor an order"),
        (["2026-06-21"], "UTC Europe/Berlin", "one time zone"),
    ],
)
def test_a_time_that_is_ambiguous_or_wrong_is_refused_with_the_cause(cells, hints, cause):
    with pytest.raises(ValueError, match=cause):
        times(*cells, hints=hints)
