import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spmarket as spm
from spmarket.intake.periods import encode_periods

WEEKS = np.array([0, 1, 2, 4, 5, 9])
SUNDAYS = pd.Timestamp("2023-12-10") + pd.to_timedelta(7 * WEEKS, "D")


def column(values, dtype=None):
    return pd.Series(values, dtype=dtype, name="week")


def periods(values, dtype=None):
    return encode_periods(column(values, dtype))[0].codes.tolist()


@pytest.mark.parametrize(
    "values",
    [
        WEEKS + 8,
        WEEKS - 3.0,
        (WEEKS + 8).astype(str),
        [f" {week + 8:03} " for week in WEEKS],
        pd.array(WEEKS, dtype="Int64"),
        pd.Categorical((WEEKS + 8).astype(str)),
        SUNDAYS,
        SUNDAYS.date,
        SUNDAYS.astype("datetime64[ms]"),
        SUNDAYS.tz_localize("Australia/Sydney"),
        SUNDAYS + pd.to_timedelta([0, 3, 23, 7, 1, 12], "h"),
        SUNDAYS.to_period("W"),
        pd.Categorical(SUNDAYS),
        pd.Categorical(SUNDAYS.to_period("W")),
        SUNDAYS.to_period("W").astype(object),
        SUNDAYS.to_period("W").astype(str),
        SUNDAYS.strftime("%Y%m%d").astype(int),
        SUNDAYS.strftime("%G%V").astype(int),
        [*SUNDAYS[:3], *SUNDAYS[3:].strftime("%Y-%m-%d")],
        *(
            SUNDAYS.strftime(spelling)
            for spelling in (
                *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y"),
                *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%a, %d %b %Y", "%G-W%V"),
                *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y 12:00:00 AM"),
                *("%d/%m/%Y 00:00", "%d/%m/%Y 23:59:59"),
            )
        ),
    ],
    ids=lambda values: repr(next(iter(values))),
)
def test_every_spelling_keeps_the_order_and_the_gaps(values):
    given = column(values).iloc[[3, 0, 5, 1, 3, 4, 2]]
    ids, calendar = encode_periods(given)
    assert ids.codes.tolist() == [4, 0, 9, 1, 4, 5, 2]
    assert len(calendar) == 10 and calendar.labels.is_monotonic_increasing
    assert calendar.locate(given).tolist() == ids.codes.tolist()
    assert calendar.locate(given.iloc[2:3]).tolist() == [9]


@pytest.mark.parametrize(
    "values",
    [
        ["2023-11", "2023-12", "2024-01", "2024-03"],
        [202311, 202312, 202401, 202403],
        ["Nov 2023", "Dec 2023", "Jan 2024", "Mar 2024"],
        ["Nov-23", "Dec-23", "Jan-24", "Mar-24"],
        ["2023M11", "2023M12", "2024M01", "2024M03"],
        ["2023-11-30", "2023-12-31", "2024-01-31", "2024-03-31"],
        ["2023-11-30", "2023-12-29", "2024-01-31", "2024-03-29"],
        ["2023-11-01", "2023-12-01", "2024-01-02", "2024-03-01"],
        ["2023-11-06", "2023-12-04", "2024-01-01", "2024-03-04"],
        ["2023Q3", "2023Q4", "2024Q1", "2024Q3"],
        ["Q3 2023", "Q4 2023", "Q1 2024", "Q3 2024"],
        ["2020-12-31", "2021-12-31", "2022-12-31", "2024-12-31"],
        [1970, 1975, 1980, 1990],
        ["2024-02-27", "2024-02-28", "2024-02-29", "2024-03-02"],
        ["2024-01-07", "2024-01-21", "2024-02-05", "2024-03-03"],
        ["2024-01-07", "2024-02-04", "2024-03-03", "2024-04-28"],
        ["2024-01-07 22:00", "2024-01-07 23:00", "2024-01-08 00:00", "2024-01-08 02:00"],
        ["2020-W52", "2020-W53", "2021-W01", "2021-W03"],
    ],
    ids=lambda values: "/".join(map(str, values[:2])),
)
def test_other_rhythms(values):
    assert periods(values) == [0, 1, 2, 4]


def test_the_avocado_weeks(real_data):
    """Their dates move between Sunday and Monday, and some weeks are absent."""
    written = real_data("avocado/panel.csv")["week_ending"]
    ids, calendar = encode_periods(written)
    dates = pd.to_datetime(written)
    assert set(dates.dt.day_of_week) == {0, 6}
    nearest_week = ((dates - dates.min()).dt.days / 7).round()
    np.testing.assert_array_equal(ids.codes, nearest_week)
    assert len(np.unique(ids.codes)) == written.nunique() < len(calendar)
    assert (calendar.labels[ids.codes] == dates).all()
    assert "7 days" in calendar.describe()
    assert len(encode_periods(real_data("avocado/organic_share.csv")["week_ending"])[1]) == 208


@given(
    st.dates(datetime.date(1990, 1, 1), datetime.date(2030, 1, 1)),
    st.dictionaries(st.integers(2, 120), st.integers(-1, 1)),
)
def test_weekly_dates_may_be_off_by_a_day(start, strays):
    strays = {0: 0, 1: 0} | strays
    dates = [start + datetime.timedelta(7 * week + stray) for week, stray in strays.items()]
    assert periods(dates) == list(strays)


def test_two_dates_of_one_week_are_one_period():
    assert periods(["2024-01-07", "2024-01-08", "2024-01-14", "2024-01-15"]) == [0, 0, 1, 1]


@pytest.mark.parametrize(
    "values", [[3, np.nan, 4, 4], ["3", " ", "4", "4.0"], [SUNDAYS[0], pd.NaT, *SUNDAYS[[1, 1]]]]
)
def test_a_missing_period_has_no_code(values):
    assert periods(values) == [0, -1, 1, 1]


@pytest.mark.parametrize("value", [7, "2024-01-07", "2024-03", "2024Q1"])
def test_one_period(value):
    assert periods([value, value]) == [0, 0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024", "01/03/2024", "01/04/2024"], "day and month cannot be told apart"),
        (["13/01/2024", "01/20/2024"], "written one way"),
        (["2024-01-07", "2024-01-14", "soon"], "'soon'"),
        (["2024-02-28", "2024-02-30"], "2024-02-30"),
        (["2021-W52", "2021-W53", "2022-W01"], "2021-W53"),
        ([202152, 202153, 202201], "202153"),
        ([202312, 202313, 202401], "202313"),
        ([20240228, 20240230], "20240230"),
        (["24-01-14", "24-01-21", "24-01-28"], "day and year cannot be told apart"),
        (["spring", "summer"], "number the periods"),
        ([1.5, 2.0], "1.5"),
        ([1.0, np.inf], "inf"),
        ([True, False], "whole numbers or dates"),
        ([2022, 2023, 20244], "mistyped"),
        ([None, None], "all are missing"),
    ],
)
def test_doubtful_periods_are_refused(values, message):
    with pytest.raises(spm.InputError, match=message):
        periods(values)


def test_new_rows_are_placed_on_the_fitted_calendar():
    calendar = encode_periods(column(SUNDAYS.strftime("%d/%m/%Y")))[1]
    assert calendar.locate(column(["03/03/2024", "03/12/2023"])).tolist() == [12, -1]
    assert calendar.locate(column(["04/03/2024"])).tolist() == [12]
    assert calendar.locate(column(pd.to_datetime(["2023-12-31"]))).tolist() == [3]
    for values, message in [
        (["2024-03-06"], "between periods"),
        ([12], "periods like"),
        (["2024-03-03", None], "missing"),
    ]:
        with pytest.raises(spm.InputError, match=message):
            calendar.locate(column(values))


def test_new_numbers_are_read_as_the_fitted_ones_were():
    weeks = encode_periods(column([202351, 202352, 202401]))[1]
    assert weeks.locate(column([202402])).tolist() == [3]
    plain = encode_periods(column([199998, 199999, 200000]))[1]
    assert plain.locate(column([200001])).tolist() == [3]
    months = encode_periods(column([202410, 202411, 202412]))[1]
    with pytest.raises(spm.InputError, match="202413"):
        months.locate(column([202413]))
