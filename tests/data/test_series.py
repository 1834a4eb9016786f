"""Each export is written here from UTC through pandas' time zones, and must read back to it."""

from datetime import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ilmgym import InputError
from ilmgym.data.series.read import read_series

HOUR = pd.Timedelta(hours=1)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def truth(zone, season, step="h"):
    """Three local days round a clock change, with thousands, negatives and one missing value."""
    european = zone.startswith("Europe")
    first = {"spring": ("03-09", "03-30"), "autumn": ("11-02", "10-26")}[season][european]
    start = pd.Timestamp(f"2024-{first}")
    index = pd.date_range(start, start + pd.Timedelta(days=3), freq=step, tz=zone, inclusive="left")
    values = np.arange(len(index)) * 50.25 - 100
    values[5] = np.nan
    return pd.Series(values, index)


def shown(value, missing=""):
    return missing if np.isnan(value) else f"{value:.2f}"


def with_skipped_hour(series):
    """Wall-clock times and values, with an empty row for the hour that spring leaves out."""
    rows = [(start.tz_localize(None), value) for start, value in series.items()]
    gaps = [i for i in range(1, len(rows)) if rows[i][0] - rows[i - 1][0] > HOUR]
    for gap in gaps:
        rows.insert(gap, (rows[gap][0] - HOUR, np.nan))
    return rows


def smard(series):
    yield "\ufeffDatum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen;Polen"
    for start, value in series.items():
        german = "-" if np.isnan(value) else f"{value:,.2f}".translate({44: ".", 46: ","})
        yield f"{start:%d.%m.%Y %H:%M};30.03.2024 02:00;{german};1,00"


def entsoe(series):
    yield '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|FI"'
    for start, value in with_skipped_hour(series):
        yield f'"{start:%d.%m.%Y %H:%M} - {start + HOUR:%d.%m.%Y %H:%M}","{shown(value)}","EUR"'


def entsoe_quarters(series):
    yield '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price"'
    for start, value in series.items():
        form = "%d/%m/%Y %H:%M:%S" + (" (%Z)" if start.hour == 2 else "")
        interval = f"{start:{form}} - {start + HOUR / 4:{form}}"
        yield f'"{interval}","BZN|FI","Without Sequence","{shown(value)}",""'


def nord_pool(series):
    yield from ("Elspot Prices in EUR/MWh,,,,", "Data was last updated 31-12-2024,,,,")
    yield "Date,Hours,SYS,SE1,FRE"
    for start, value in with_skipped_hour(series):
        hours = f"{start:%H}\u00a0-\u00a0{start + HOUR:%H}"
        yield f'{start:%d-%m-%Y},{hours},"{shown(value).replace(".", ",")}",1,'


def caiso(series):
    yield "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE_ID,NODE,LMP_TYPE,POS,MW"
    rows = [
        f"{utc:%Y-%m-%dT%H:%M:%S}-00:00,{utc + HOUR:%Y-%m-%dT%H:%M:%S}-00:00,{start:%Y-%m-%d},"
        f"{25 if start.fold else start.hour + 1},{node},{node},{kind},0,{shown(value + extra)}"
        for start, value in series.items()
        for utc in [start.tz_convert("UTC")]
        for node, kind, extra in [("NP15", "LMP", 0), ("NP15", "MCC", 1), ("SP15", "LMP", 2)]
    ]
    yield from np.random.default_rng(0).permutation(rows)


def ercot(series):
    yield "\ufeffHour Ending,COAST ,EAST,ERCOT \r"
    for start, value in series.items():
        load = "" if np.isnan(value) else f'"{value:,.2f}"'
        yield f"{start:%m/%d/%Y} {start.hour + 1:02}:00{' DST' * start.fold},1,2,{load}\r"


def ercot_prices(series):
    yield "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price"
    for start, value in series.items():
        yield f"{start:%m/%d/%Y},{start.hour + 1:02}:00,{'NY'[start.fold]},HB_WEST,{shown(value)}"


def pjm(series):
    yield "datetime_beginning_utc,datetime_beginning_ept,pnode_id,congestion_price_da,total_lmp_da"
    for start, value in series.items():
        stamps = (
            f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:00:00 {'AP'[t.hour // 12]}M"
            for t in (start.tz_convert("UTC"), start)
        )
        yield f"{','.join(stamps)},1,0.5,{shown(value)}"


def pjm_saved_again(series):
    yield "datetime_beginning_ept,mw"
    for start, value in series.items():
        yield f"{start.month}/{start.day}/{start:%y} {start.hour}:00,{shown(value)}"


def nyiso(series):
    yield '"Time Stamp","Time Zone","Name","PTID","Load"'
    for start, value in series.items():
        yield f'"{start:%m/%d/%Y %H:%M:%S}","{start:%Z}","CAPITL",61757,1'
        yield f'"{start:%m/%d/%Y %H:%M:%S}","{start:%Z}","N.Y.C.",61761,{shown(value)}'


def open_power(series):
    yield "utc_timestamp,cet_cest_timestamp,AT_load_actual,AT_solar,DE_price_day_ahead"
    for start, value in series.items():
        stamps = f"{start.tz_convert('UTC'):%Y-%m-%dT%H:%M:%SZ},{start:%Y-%m-%dT%H:%M:%S%z}"
        yield f"{stamps},5946,,{shown(value)}"


def plain(series, form="%Y-%m-%d %H:%M"):
    yield "timestamp,value"
    yield from (f"{start:{form}},{shown(value)}" for start, value in series.items())


def from_pandas(series):
    yield series.rename("price").to_csv()


def newest_first(series):
    yield from plain(series[::-1])


def ends_by_the_clock(series):
    yield "interval end,value"
    yield from list(plain(series.shift(freq="15min")))[1:]


def numbered(series):
    """Each row's date, and its place in that day from 1."""
    days = series.index.date
    return zip(days, series.groupby(days).cumcount() + 1, series, strict=True)


def settlement_periods(series):
    yield "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD,EMBEDDED_WIND_GENERATION"
    yield from (f"{day:%d-%b-%Y},{n},{shown(v)},{n * 7},{n}" for day, n, v in numbered(series))


def omie(series):
    yield "Año;Mes;Día;Periodo;Precio"
    for day, n, value in numbered(series):
        yield f"{day.year};{day.month};{day.day};{n};{shown(value).replace('.', ',')}"
    yield "*"


def gme(series):
    yield "Data;Ora;PUN"
    yield from (f"{day:%Y%m%d};{n};{shown(value)}" for day, n, value in numbered(series))


def unnamed_counter(series):
    yield "Päivä,Jakso,Hinta"
    yield from (f"{day},{n},{shown(value)}" for day, n, value in numbered(series))


def hours_from_0(series):
    yield "date,hour,price"
    yield from (f"{day},{n - 1},{shown(value)}" for day, n, value in numbered(series))


def iso_new_england(series):
    yield from ('"C","Day-Ahead Energy Market Hourly LMP Report"', '"C","Report for: 03/09/2024"')
    yield '"H","Date","Hour Ending","Location ID","Locational Marginal Price","Energy Component"'
    yield '"H","Date","HE","String","Number","Number"'
    for start, value in series.items():
        hour = f"{start.hour + 1:02}{'X' * start.fold}"
        yield f'"D","{start:%m/%d/%Y}","{hour}",4000,{shown(value)},{start.hour}'
    yield '"T","72 lines"'


def caiso_hours(series):
    yield "OPR_DT,OPR_HR,price"
    for start, value in series.items():
        yield f"{start:%Y-%m-%d},{25 if start.fold else start.hour + 1},{shown(value)}"


def ercot_quarters(series):
    yield "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Price"
    for start, value in series.items():
        time = f"{start.hour + 1},{start.minute // 15 + 1},{'NY'[start.fold]}"
        yield f"{start:%m/%d/%Y},{time},{shown(value)}"


def hour_and_minute(series):
    yield "Year,Month,Day,Hour,Minute,Load"
    for t, value in series.items():
        yield f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{shown(value)}"


def summer_flag(series):
    yield "time,is_dst,price"
    rows = [f"{t:%Y-%m-%d %H:%M},{bool(t.dst())},{shown(value)}" for t, value in series.items()]
    yield from np.random.default_rng(0).permutation(rows)


def offset_column(series):
    yield "Date,Time,UTC offset,Price"
    for t, value in series.items():
        yield f"{t:%Y-%m-%d},{t:%H%M},{t.utcoffset().seconds // 3600},{shown(value)}"


def zone_in_the_title(series):
    yield from ("Time zone:,Europe/Helsinki", "")
    yield from plain(series)
    yield from ("", "Source: Fingrid, Helsinki, 2024", "Total,1234")


def serial_dates(series):
    yield "Zeit;Preis"
    for start, value in series.items():
        days = (start.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
        yield f"{days:.5f};{shown(value)}".replace(".", ",")


def epoch(series):
    yield "timestamp,price"
    yield from (f"{t.value // 10**6},{shown(value)}" for t, value in series.items())


def hours_across(series):
    labels = ["1", "2", "3A", "3B", *map(str, range(4, 25))]
    yield f"Delivery day,{','.join(f'Hour {label}' for label in labels)},Average"
    for day, values in series.groupby(series.index.date):
        cells = {f"{t.hour + 1}{'AB'[t.fold] * (t.hour == 2)}": shown(v) for t, v in values.items()}
        yield f"{day:%d.%m.%Y},{','.join(cells.get(label, '') for label in labels)},7"


def counted_across(series):
    yield from ("Prices,Czechia,day-ahead", f"Date,{','.join(map(str, range(1, 26)))}")
    for day, values in series.groupby(series.index.date):
        yield f"{day},{','.join(map(shown, values))}"


def daily_summaries(series):
    yield from ("Date,Hours,SE3", ",,EUR/MWh")
    for day, values in series.groupby(series.index.date):
        yield from (f"{day},{t:%H}-{t + HOUR:%H},{shown(value)}" for t, value in values.items())
        yield from (f"{day},Average,5", f"{day},Off-peak 1,5", "Date,Hours,SE3")


def midnight_closes_the_day(series):
    yield "Date,Time,MW"
    for start, value in series.items():
        yield f"{start:%Y-%m-%d},{(start.hour + 1) % 24}:00,{shown(value)}"


def local(zone, step="h"):
    return zone, step, {"tz": zone}


SHAPES = {
    settlement_periods: ("Europe/London", "30min", {}),
    omie: local("Europe/Madrid", "15min"),
    gme: local("Europe/Rome"),
    unnamed_counter: local("Europe/Helsinki"),
    hours_from_0: local("Europe/Warsaw"),
    iso_new_england: local("America/New_York"),
    caiso_hours: local("America/Los_Angeles"),
    ercot_quarters: ("America/Chicago", "15min", {}),
    hour_and_minute: local("America/Denver", "30min"),
    summer_flag: local("Europe/Oslo"),
    offset_column: ("Europe/Brussels", "30min", {}),
    zone_in_the_title: ("Europe/Helsinki", "h", {}),
    serial_dates: local("Europe/Berlin", "15min"),
    epoch: local("Europe/Berlin"),
    hours_across: local("Europe/Paris"),
    counted_across: local("Europe/Prague"),
    daily_summaries: local("Europe/Stockholm"),
    midnight_closes_the_day: local("Europe/Vienna"),
    smard: ("Europe/Berlin", "h", {}),
    entsoe: ("Europe/Brussels", "h", {}),
    entsoe_quarters: ("Europe/Brussels", "15min", {}),
    nord_pool: ("Europe/Oslo", "h", {}),
    caiso: ("America/Los_Angeles", "h", {"where": {"NODE": "NP15", "lmp_type": "LMP"}}),
    ercot: ("America/Chicago", "h", {"column": "ERCOT"}),
    ercot_prices: ("America/Chicago", "h", {}),
    pjm: ("America/New_York", "h", {}),
    pjm_saved_again: ("America/New_York", "h", {}),
    nyiso: ("America/New_York", "h", {"where": {"Name": "N.Y.C."}}),
    open_power: ("Europe/Brussels", "h", {}),
    plain: ("Europe/London", "15min", {"tz": "Europe/London"}),
    from_pandas: ("America/Denver", "h", {}),
    newest_first: ("Europe/Rome", "15min", {"tz": "Europe/Rome"}),
    ends_by_the_clock: ("Europe/Rome", "15min", {"tz": "Europe/Rome"}),
}


@pytest.fixture
def file(tmp_path):
    def write(*lines, encoding="utf-8"):
        (tmp_path / "series.csv").write_bytes("\n".join(lines).encode(encoding))
        return tmp_path / "series.csv"

    return write


def assert_same(series, expected):
    assert str(series.index.tz) == "UTC" and list(series.index) == list(
        expected.index.tz_convert("UTC")
    )
    np.testing.assert_array_equal(series, expected)


@pytest.mark.parametrize("season", ["spring", "autumn"])
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: shape.__name__)
def test_every_shape_through_both_clock_changes(file, shape, season):
    zone, step, arguments = SHAPES[shape]
    expected = truth(zone, season, step)
    series = read_series(file(*shape(expected)), **arguments)
    assert_same(series, expected)
    assert series.attrs["tz"] == zone


def test_an_export_saved_again_in_a_code_page(file):
    expected = truth("Europe/Berlin", "autumn")
    lines = (line.lstrip("\ufeff") for line in smard(expected))
    series = read_series(file(*lines, encoding="cp1252"))
    assert_same(series, expected)
    assert series.name == "Deutschland/Luxemburg [€/MWh] Originalauflösungen"


@pytest.mark.parametrize("clock_apart", [False, True])
def test_a_workbook_with_real_dates(tmp_path, clock_apart):
    expected, book = truth("America/Chicago", "autumn"), openpyxl.Workbook()
    book.active.append(["Date", "Time", "MW"] if clock_apart else ["Hour Ending", "ERCOT"])
    for start, value in expected.items():
        end = (start.tz_localize(None) + HOUR).to_pydatetime()
        stamp = [start.date(), time(start.hour)] if clock_apart else [end]
        book.active.append([*stamp, None if np.isnan(value) else value])
    book.save(tmp_path / "load.xlsx")
    assert_same(read_series(tmp_path / "load.xlsx", tz="America/Chicago"), expected)


def test_a_dataframe_is_read_too():
    expected = truth("Europe/Helsinki", "autumn")
    assert_same(read_series(expected.to_frame("price")), expected)


@pytest.mark.parametrize(
    ("stamp", "utc"),
    [
        ("2024-03-05", "2024-03-05 00:00"),
        ("2024-03-05 00:07:34", "2024-03-05 00:07:34"),
        ("2024-03-05 13:00-05:00", "2024-03-05 18:00"),
        ("2024-03-05 13:00:00.000+0530", "2024-03-05 07:30"),
        ("2024-03-05 12:59:59.997000", "2024-03-05 13:00"),
        ("2024-03-05 13:00-14:00", "2024-03-05 13:00"),
        ("5.3.24 13.30", "2024-03-05 13:30"),
        ("05-Mar-2024 12:00 AM", "2024-03-05 00:00"),
        ("Tue 5 Mar 2024 13:00 CET", "2024-03-05 12:00"),
        ("5. März 2024 13:00 Uhr", "2024-03-05 13:00"),
        ("05MAR2024:13:00:00", "2024-03-05 13:00"),
        ("2024年3月5日 13:00", "2024-03-05 13:00"),
        ("20240305T1300Z", "2024-03-05 13:00"),
        ("13:00 2024-03-05", "2024-03-05 13:00"),
        ("45356.5417", "2024-03-05 13:00"),
        ("March 5, 2024 12:15 PM", "2024-03-05 12:15"),
    ],
)
def test_ways_to_write_a_stamp(file, stamp, utc):
    assert list(read_series(file("time;x", f"{stamp};1")).index) == [pd.Timestamp(utc, tz="UTC")]


def test_day_and_month_are_never_guessed(file):
    path = file("time,x", "01/02/2024 00:00,1")
    with pytest.raises(InputError, match=r"line 2, column 'time'.*\?dates=dmy or \?dates=mdy"):
        read_series(path)
    assert [read_series(f"{path}?dates={each}").index[0].month for each in ("dmy", "mdy")] == [2, 1]
    assert read_series(file("time,x", "01/02/2024,1", "13/02/2024,1")).index[0].month == 2


def test_hours_from_1_to_24_are_ends_and_the_option_overrules(file):
    path = file("date,hour,mw", *(f"2024-01-01,{hour},{hour}" for hour in range(1, 25)))
    assert read_series(path)["2024-01-01 00:00Z"] == 1
    assert read_series(f"{path}?stamps=start")["2024-01-01 01:00Z"] == 1


def test_a_gap_stays_a_gap_and_a_stated_zone_outranks_the_local_one(file):
    series = read_series(
        file("time_utc,x", "2024-01-01 00:00,1", "2024-01-01 05:00,2"), tz="Asia/Tokyo"
    )
    assert list(series.index.hour) == [0, 5] and series.attrs["tz"] == "Asia/Tokyo"


@pytest.mark.parametrize(
    ("lines", "tz", "utc"),
    [
        (["Time (UTC+1),x", "2024-07-01 12:00,1"], None, "11:00"),
        (["Time (GMT-03:30),x", "2024-07-01 12:00,1"], None, "15:30"),
        (["Date,Time (EST),x", "2024-07-01,12:00,1"], None, "17:00"),
        (["Time (UTC+1),x", "2024-07-01 12:00+02:00,1"], None, "10:00"),
        (["Time (UTC+1),x", "2024-07-01 12:00,1"], "Europe/Berlin", "10:00"),
    ],
)
def test_an_offset_in_the_header_applies_where_nothing_else_gives_one(file, lines, tz, utc):
    assert list(read_series(file(*lines), tz=tz).index) == [pd.Timestamp(f"2024-07-01 {utc}Z")]


def test_a_column_is_found_by_name_prefix_or_part(file):
    path = file("time,SE1,se1,DK1 price,DK2 price,Austria", "2024-01-01,1,2,3,4,5")
    found = [read_series(path, name).iloc[0] for name in ("se1", "AUSTRIA", "dk2", "stri")]
    assert found == [2, 5, 4, 5]
    with pytest.raises(InputError, match="'DK' could be 'DK1 price' or 'DK2 price'"):
        read_series(path, "DK")
    with pytest.raises(InputError, match="did you mean 'Austria'"):
        read_series(path, "Austira")


def test_a_long_table_names_the_filter_that_it_needs(file):
    expected = truth("America/New_York", "autumn")
    path = file(*nyiso(expected))
    with pytest.raises(InputError, match=r"line 3.*the time of line 2.*\?where=Name:CAPITL"):
        read_series(path)
    with pytest.raises(InputError, match=r"unknown Name 'NYC'; did you mean 'N\.Y\.C\.'"):
        read_series(path, where={"Name": "NYC"})
    assert_same(read_series(f"{path}?where=Name:N.Y.C.&column=load"), expected)


@pytest.mark.parametrize(
    ("lines", "tz", "message"),
    [
        (["2024-01-01,1", "2024-01-02,2"], None, "needs a header"),
        (["t,x", "1704067200,1"], None, "no column holds dates"),
        (["t,x", "2024-01-01,1", "2O24-01-02,1"], None, "line 3, column 't': '2O24-01-02' does"),
        (["t,x", "2024-01-01,1", "oops,1", "2024-01-03,1"], None, "line 3, column 't': 'oops'"),
        (["t,x", "2024-02-30,1"], None, "is not a date"),
        (["t,x", "2024-01-01 25:00,1"], None, "later than 24:00"),
        (["t,x", "2024-01-01,-"], None, "column 'x': has no values"),
        (["t,x", "2024-01-01,1", "2024-01-02,1O"], None, "line 3, column 'x': '1O' is not"),
        (["t,x", "2024-01-01,1"], "Europe/Berln", "did you mean 'Europe/Berlin'"),
        (["t,x", "2024-03-31 02:00,1"], "Europe/Berlin", "line 2.*skipped this time"),
        (list(plain(truth("Europe/Berlin", "autumn"))), None, r"repeats the time.*\?tz="),
        (
            list(plain(truth("Europe/Berlin", "autumn").sample(frac=1, random_state=0))),
            "Europe/Berlin",
            "sort the rows",
        ),
    ],
)
def test_a_fault_is_named_and_placed(file, lines, tz, message):
    with pytest.raises(InputError, match=f"series.csv.*{message}"):
        read_series(file(*lines), tz=tz)


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.sampled_from(list(SHAPES)),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 6), st.text('0129:./-+ ,;"\nZé', max_size=3))
    ),
)
def test_a_damaged_export_gives_a_series_or_one_line(file, shape, edits):
    zone, step, arguments = SHAPES[shape]
    content = "\n".join(shape(truth(zone, "autumn", step)[24:29]))
    for place, length, insertion in edits[:3]:
        start = int(place * len(content))
        content = content[:start] + insertion + content[start + length :]
    try:
        series = read_series(file(content), **arguments)
    except InputError as error:
        assert "\n" not in str(error) and "series.csv" in str(error)
    else:
        assert series.index.is_monotonic_increasing and series.index.is_unique
