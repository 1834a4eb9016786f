"""Invented files in the shapes of real exports: the right column, unit, time and advice."""

import csv
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ilmgym import InputError, read_series
from ilmgym.core.days import Days, LoadParams, SeriesParams, read_known_values

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOLDER = Path(__file__).with_name("exports")


def run(start, count, step="h"):
    return list(pd.date_range(start, periods=count, freq=step, tz="UTC"))


# The arguments; then the column, its first two values, and the UTC starts of all intervals.
RIGHT = {
    "demand_before_price": ({}, "RRP", [60, 67.5], run("2024-05-12 14:00", 192, "30min")),
    "per_mwh_before_price": ({}, "Price - AUD/MWh", [60, 67.5], run("2024-05-13", 96)),
    "price_per_kwh": ({}, "Price in ct/kWh", [60, 67.5], run("2024-05-13", 96)),
    "zone_column_de": ({}, "Preis in EUR/MWh", [40.5, 41.5], run("2024-10-26 22:00", 6)),
    "zone_column_us": ({}, "DAM Zonal LBMP", [20.5, 21.5], run("2024-07-15 04:00", 4)),
    "gmt_interval_end": (
        {"where": {"Reserve Zone": 1}},
        *("RegUP", [7.5, 8.5], run("2024-01-15 06:00", 4)),
    ),
    "reserve_prices_flag": (
        *({}, "REGDN", [1.5, 2.5]),
        run("2024-11-03 05:00", 4) + run("2024-11-13 06:00", 1),
    ),
    "hour_end_both_changes": (
        *({}, "ERCOT", [3000, 3001]),
        run("2016-03-13 05:00", 4) + run("2016-11-06 04:00", 5),
    ),
    "hour_25": ({"tz": "America/Chicago"}, "RRS", [1.5, 2.5], run("2024-11-03 05:00", 25)),
    "settlement_periods": (
        {"tz": "Europe/London"},
        *("ND", [20000, 20010], run("2024-07-14 23:00", 48, "30min")),
    ),
    "year_month_day_period": ({}, "1", [900, 901], run("2021-05-14", 24)),
    "four_hour_blocks": (
        {"tz": "Europe/Berlin"},
        *("AVERAGE_CAPACITY_PRICE", [6.5, 10.5], run("2024-05-12 22:00", 24, "4h")),
    ),
    "record_type_rows": ({}, "RRP", [40.5, 41.5], run("2024-05-12 14:00", 4)),
}
DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%m/%d/%y")
# The encoding, the delimiter and the spelling of dates.
SAVED_AGAIN = [
    ("utf-16", "\t", "%Y-%m-%d"),
    ("cp1252", ";", "%d.%m.%Y"),
    ("utf-8-sig", ",", "%d-%b-%y"),
    ("utf-8", "|", "%B %d, %Y"),
    ("utf-8", ",", "%d/%m/%Y"),
    ("utf-8", ",", "%m/%d/%Y"),
    ("utf-8", ";", "serial"),
    ("xlsx", "", ""),
]


@pytest.fixture
def file(tmp_path):
    def write(*lines):
        (tmp_path / "series.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "series.csv"

    return write


def moment(cell):
    for form in (day + time for day in DATES for time in ("", " %H:%M", " %H:%M:%S")):
        try:
            return datetime.strptime(cell, form) if cell[:1].isdigit() else None
        except ValueError:
            continue
    return None


def saved_again(name, folder, encoding, delimiter, form):
    def respelled(cell):
        if when := moment(cell):
            if form == "serial":
                days = (when - datetime(1899, 12, 30)).total_seconds() / 86400
                return f"{days:.10g}".replace(".", ",")
            return when.strftime(form + " %H:%M" * (":" in cell)) if form else when
        if re.fullmatch(r"\d+[.,]\d+", cell):
            number = cell.replace(",", ".")
            return float(number) if not form else number.replace(".", ".,"[delimiter == ";"])
        return cell

    text = (FOLDER / f"{name}.csv").read_text()
    rows = csv.reader(text.splitlines(), delimiter=";" if ";" in text else ",")
    rows, path = [[respelled(cell) for cell in row] for row in rows], folder / name
    if encoding == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", encoding=encoding, newline="") as written:
            csv.writer(written, delimiter=delimiter).writerows(rows)
    return path


def followed(path, choose="", **arguments):
    """Read `path`, adding what each message advises: the first choice that contains `choose`."""
    for _ in range(4):
        try:
            return read_series(path, **arguments)
        except InputError as error:
            advice = re.search(r"add ([?&].*?) to the path", str(error))
            assert advice, error
            choices = re.split(r" or (?=[?&])", advice[1])
            path = f"{path}{next((each for each in choices if choose in each), choices[0])}"
    raise AssertionError(f"the advice leads nowhere: {path}")


@pytest.mark.parametrize("name", RIGHT)
def test_an_export_gives_its_right_answer(name):
    arguments, column, values, starts = RIGHT[name]
    series = read_series(FOLDER / f"{name}.csv", **arguments)
    assert (series.name, list(series[:2]), list(series.index)) == (column, values, starts)


@pytest.mark.parametrize("name", RIGHT)
def test_it_gives_the_same_when_saved_again(name, tmp_path):
    expected = read_series(FOLDER / f"{name}.csv", **RIGHT[name][0])
    for way in SAVED_AGAIN:
        order = "dates=mdy" if way[2].startswith("%m") else "dates=dmy"
        series = followed(saved_again(name, tmp_path, *way), order, **RIGHT[name][0])
        pd.testing.assert_series_equal(series, expected, obj=str(way))


@pytest.mark.parametrize("name", ["gmt_interval_end", "hour_25"])
def test_following_the_advice_gives_the_right_answer(name):
    series = followed(FOLDER / f"{name}.csv", "Chicago")
    assert (series.name, list(series[:2]), list(series.index)) == RIGHT[name][1:]


def hours(*columns, count=4):
    """Rows of a stamp and `columns`, in which {} is a number that changes."""
    return [
        ",".join([f"2024-05-13 {hour:02}:00", *(each.format(hour + 1) for each in columns)])
        for hour in range(count)
    ]


def interleaved(*tables):
    return [row for rows in zip(*tables, strict=True) for row in rows]


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["time,North,South", *hours("{}", "1{}")], [1, 2, 3, 4]),
        (["time,Price,Price", ",EUR/MWh,DKK/MWh", *hours("{}", "1{}")], [1, 2, 3, 4]),
        (["time,R&D 50?,B", *hours("{}", "1{}")], [1, 2, 3, 4]),
        (
            [
                "time,node,kind,value",
                *interleaved(
                    hours('"A, east"', "lmp", "{}"),
                    hours('"A, east"', "loss", "9"),
                    hours("B", "lmp", "9"),
                    hours("B", "loss", "9"),
                ),
            ],
            [1, 2, 3, 4],
        ),
        (["time,Area,Price", *interleaved(hours("1", "{}"), hours("2", "9"))], [1, 2, 3, 4]),
        (
            [
                "DATE_FROM,DATE_TO,PRODUCT,PRICE",
                *(
                    f"2024-05-13,2024-05-13,{side}_{hour:02}_{hour + 4:02},{hour + extra}"
                    for side, extra in [("POS", 0), ("NEG", 50)]
                    for hour in range(0, 24, 4)
                ),
            ],
            [0, 4, 8, 12, 16, 20],
        ),
        (["time,price (cents)", *hours("{}")], [10, 20, 30, 40]),
        (["time,unit,value", *hours("ct/kWh", "{}"), *hours("MW", "9")], [10, 20, 30, 40]),
        (["date,period,price", "2024-05-13,1,5", "2024-05-13,2,6"], [5, 6]),
    ],
)
def test_advice_leads_to_one_whole_series(file, lines, values):
    assert list(followed(file(*lines))) == values


def test_the_advised_zone_outranks_the_argument(file):
    path = file("time,x", *(f"2024-10-27 0{hour}:00,{i}" for i, hour in enumerate("1223")))
    assert list(followed(path, tz="Asia/Tokyo").index) == run("2024-10-26 23:00", 4)


def test_a_filter_that_would_drop_real_rows_is_not_advised(file):
    rows = [*hours("final", "{}", count=12), hours("draft", "9")[2]]
    rows[5] = rows[5].replace("final", "draft")
    with pytest.raises(InputError, match=r"line 14.*repeats the time of line 4; remove one"):
        read_series(file("time,status,price", *rows))


def test_a_dataframe_is_advised_with_arguments():
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 4]}, run("2024-05-13", 2))
    with pytest.raises(InputError, match="pass column='a' or column='b'"):
        read_series(frame)


@pytest.mark.parametrize(
    "decoy",
    [
        *("TOTALDEMAND", "Load (MW)", "Volume [MWh]", "CO2 intensity", "Emissions (g/kWh)"),
        *("Price Zone", "Period", "Node ID", "Carbon price (EUR/t)", "Price sensitive load (MW)"),
    ],
)
def test_what_is_no_price_is_never_taken_for_one(file, decoy):
    path = file(f"time,{decoy},DK2", *hours("{}", "1{}.5"))
    assert read_series(path, kind="price").name == "DK2"
    assert read_series(file(f"time,{decoy},Spot (€/MWh)", *hours("{}", "1{}"))).iloc[0] == 11
    with pytest.raises(InputError, match=r"no column is a price|no column of values"):
        read_known_values(file(f"time,{decoy}", *hours("{}")), None, SeriesParams())


def test_a_price_is_known_beside_words_of_other_kinds(file):
    for header in (["time,Frequency reserve price"], ["time,Auction", ',"EUR/MWh, EUR/tCO2"']):
        assert list(read_series(file(*header, *hours("{}")), kind="price")) == [1, 2, 3, 4]


def test_the_finest_of_several_times_of_day_is_used(file):
    starts = run("2024-01-15", 96, "15min")
    rows = (f"{t:%Y-%m-%d},{t.hour + 1},{t:%H:%M} - 00:00,{t.minute}" for t in starts)
    assert list(read_series(file("Date,Hour,Time Block,MCP", *rows)).index) == starts


def test_loads_are_not_taken_from_the_prices(file):
    path = file("time,price,Load forecast,Actual load", *hours("{}", "1{}", "2{}"))
    assert read_known_values(path, None, LoadParams()).name == "Actual load"
    assert LoadParams.upgraded({"loads": path}, 1)["load_column"] == "price"


def test_a_column_that_begins_late_is_still_a_rival(file):
    times = pd.date_range("2024-01-01", periods=300, freq="h")
    rows = (f"{time},{i},{i if i > 250 else ''}" for i, time in enumerate(times))
    with pytest.raises(InputError, match=r"\?column=AT price or \?column=DE price"):
        read_series(file("time,AT price,DE price", *rows))


@pytest.mark.parametrize(
    ("lines", "unit", "first"),
    [
        (["time,Price (EUR/kWh)"], "EUR/MWh", 1000),
        (["time,price_usd_per_kwh"], "USD/MWh", 1000),
        (["time,PriceEURperkWh"], "EUR/MWh", 1000),
        (["time,Price (EUR/kWhe)"], "EUR/MWh", 1000),
        (["time,DollarsPerKilowattHour"], "$/MWh", 1000),
        (["time,Unit rate (p/kWh)"], "GBP/MWh", 10),
        (["time,Pris [öre/kWh]"], "money/MWh", 10),
        (["time,price in euro cents per MWh"], "EUR/MWh", 0.01),
        (["time,Preis", ",ct/kWh"], "EUR/MWh", 10),
        (["Elspot prices in NOK/kWh", "time,NO1"], "NOK/MWh", 1000),
        (["time,LBMP ($/MWHr)"], "$/MWh", 1),
        (["time,CAPACITY_PRICE_[(EUR/MW)/h]"], "EUR/MW/h", 1),
        (["time,price (EUR/MW/4h)"], "EUR/MW/h", 0.25),
        (["time,P (kW)"], "kW", 1),
    ],
)
def test_prices_come_per_mwh_with_a_remark(file, lines, unit, first):
    series = read_series(file(*lines, *hours("{}")), tz="UTC")
    assert (series.attrs["unit"], series.iloc[0]) == (unit, first)
    assert any("converted" in remark for remark in series.attrs["remarks"]) == (first != 1)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%m-%d-%y", "%y/%m/%d"])
def test_the_spacing_of_the_rows_tells_the_day_from_the_month(file, form):
    starts = run("2024-03-01", 72)
    series = read_series(file("time,x", *(f"{start:{form} %H:%M},1" for start in starts)))
    assert list(series.index) == starts


def test_twelve_daily_values_could_be_twelve_monthly_ones(file):
    with pytest.raises(InputError, match="day or the month first"):
        read_series(file("date,x", *(f"01/{n:02}/2024,1" for n in range(1, 13))))


def test_ends_follow_a_change_of_resolution(file):
    starts = run("2021-09-30", 48, "30min") + run("2021-10-01", 24, "5min")
    ends = [*starts[1:], starts[-1] + pd.Timedelta(minutes=5)]
    series = read_series(file("interval end,x", *(f"{end},1" for end in ends)))
    assert list(series.index) == starts


def test_efa_blocks_begin_at_23_the_day_before(file):
    path = file("EFA Date,EFA,Clearing Price", *(f"2024-01-15,{n},{n}" for n in range(1, 7)))
    assert list(read_series(path, tz="Europe/London").index) == run("2024-01-14 23:00", 6, "4h")


def test_a_second_line_of_the_header_is_passed_over_and_columns_may_come_in_any_order(file):
    path = file("ND,SETTLEMENT_PERIOD,SETTLEMENT_DATE", "national,number,", "20000,1,2024-07-15")
    assert list(read_series(path).index) == run("2024-07-14 23:00", 1)


def test_a_market_zone_called_west_is_no_time_zone(file):
    series = read_series(file("time,Zone,price", *hours("WEST", "{}")))
    assert list(series.index) == run("2024-05-13", 4)


def test_the_summary_says_what_was_read():
    path = f"{FOLDER / 'price_per_kwh.csv'}?dates=ymd"
    with pytest.warns(UserWarning) as caught:
        series = read_known_values(path, None, SeriesParams())
    assert ["UTC was assumed" in str(each.message) for each in caught] == [True, False]
    summary = Days(series, SeriesParams(), path).summary
    facts = "from price_per_kwh.csv (in EUR/MWh; 2024-05-13 00:00 to 2024-05-16 23:00, zone UTC; "
    assert summary.startswith(f"Price in ct/kWh {facts}") and "from ct/kWh" in summary
    assert not read_series(path, tz="Europe/Berlin").attrs["remarks"][0].count("UTC")
    assert np.isclose(series.iloc[2], 74.56)
