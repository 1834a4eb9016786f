import codecs
import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ilmgym import InputError, limits
from ilmgym.data.tables.export import write_csv
from ilmgym.data.tables.read import integer, number, read_table, text

COLUMNS = [
    text("supplier"),
    integer("bus", ge=1),
    number("quantity_mw", ge=0),
    number("price", default=7.0, aliases=["bid"]),
]
EXPECTED = {
    "supplier": ["Müller AG", "#2"],
    "bus": [4072, 3],
    "quantity_mw": [1234.5, 60],
    "price": [-0.25, 7],
}
HEADER = "supplier,bus,quantity_mw,price\n"
CLEAN = HEADER + "Müller AG,4072,1234.5,-0.25\n#2,3,60,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [list(EXPECTED), ["Müller AG", 4072, 1234.5, -0.25], ["#2", 3, 60, None]]

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16, unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "Excel's separator line": "sep=;\n" + GERMAN,
    "quoted decimal commas": CLEAN.replace("1234.5,-0.25", '"1234,5","-0,25"'),
    "thousands commas": CLEAN.replace("4072,1234.5", '"4,072","1,234.50"'),
    "thousands points": GERMAN.replace("4072;1234", "4.072;1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands spaces in a code page": GERMAN.replace("1234", "1\u00a0234").encode("cp1252"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "currency and a true minus": CLEAN.replace("-0.25", "\u2212$0.25"),
    "an accountant's minus": CLEAN.replace("-0.25", "(0.25)"),
    "exponents": CLEAN.replace("4072,1234.5", "4072.0,1.2345E+03"),
    "missing as a word": CLEAN.replace("60,", "60,N/A"),
    "spaces round cells": CLEAN.replace(",", " , "),
    "unseen differences in text": CLEAN.replace("ü", "u\u0308").replace(" AG", "\u00a0AG\u200b"),
    "header's case": CLEAN.replace(HEADER, "SUPPLIER, Bus ,Quantity (MW),Price [$/MWh]\n"),
    "wrapped header": CLEAN.replace("quantity_mw", '"Quantity\nMW"'),
    "aliases": CLEAN.replace("quantity_mw,price", "quantity,bid"),
    "title": 'Offers by supplier, "draft\n,,,\n' + CLEAN,
    "comments": "# supplier, bus, quantity_mw, price\n# a; b\n" + CLEAN,
    "header as a comment": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "more columns": CLEAN.replace("\n", ",x\n"),
    "trailing delimiters": HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",\n"),
    "a row of units": CLEAN.replace("\n", "\n,no.,[MW],$/MWh\n", 1),
    "a row of totals": CLEAN + "Total,,1294.5,\n",
    "totals without a label": CLEAN + ",,1294.5,\n",
    "totals of every column": CLEAN + "Sum,4075,1294.5,-0.25\n",
    "a footer": CLEAN + "Total,,1294.5,\n\nSource: a, b, c, d, e\nAll offers hold for one day\n",
    "record types": "C,offers\nI," + CLEAN.rstrip().replace("\n", "\nD,") + "\nC,END,4\n",
    "last delimiter left out": CLEAN.replace("60,", "60"),
}
REFUSED = [
    ("", "is empty"),
    (HEADER, "has no rows"),
    (b"\xd0\xcf\x11\xe0\0\0\0\0", "neither text nor an xlsx"),
    (b"PK\x03\x04junk", "not a readable xlsx"),
    (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    (CLEAN.replace("bus", "buss"), "line 1: the header has no column 'bus'; is 'buss' meant"),
    (CLEAN.replace("price", "prices"), "line 1, column 'prices': looks like 'price'"),
    (CLEAN.replace("price", "price (cents)"), "cents could be for a kWh or a MWh"),
    (CLEAN.replace("\n", "\n,,kW,\n", 1), "the header says MW and the row of units kW"),
    (CLEAN + "Nord AG,,,\n", "line 4, column 'bus': a value is needed"),
    (CLEAN.replace("price", "BUS"), "'bus' and 'BUS' both name bus"),
    (CLEAN.replace("60", "sixty"), "line 3, column 'quantity_mw': 'sixty' is not a number"),
    (CLEAN.replace("60", "6 0"), "'6 0' is not a number"),
    (CLEAN.replace("60", "60%"), "'60%' is not a number"),
    (CLEAN.replace("60", "inf"), "line 3, column 'quantity_mw': inf must be finite"),
    (CLEAN.replace("60", "-1"), "-1 must be at least 0"),
    (CLEAN.replace("60", ""), "line 3, column 'quantity_mw': a value is needed"),
    (CLEAN.replace("#2", " "), "line 3, column 'supplier': a value is needed"),
    (CLEAN.replace(",3,", ",3.5,"), "3.5 must be a whole number"),
    (CLEAN.replace(",3,", ",1e30,"), "is too large"),
    (CLEAN.replace("1234.5", "1234,5"), "line 2: 5 fields under a header of 4"),
    (CLEAN.replace("60", "60,5"), "line 3: 5 fields under a header of 4"),
    (CLEAN.replace("Müller", '"Müller'), "line 2: a quotation mark"),
    (GERMAN.replace("60", "60.5"), "'60.5' is not written with a decimal comma"),
]


@pytest.fixture
def file(tmp_path):
    def write(content, name="offers.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def read(source):
    return read_table(source, COLUMNS).to_frame().to_dict("list")


@pytest.mark.filterwarnings("ignore:.*skipped as totals")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(file, form):
    assert read(file(FORMS[form])) == EXPECTED


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[each[1] for each in REFUSED])
def test_a_fault_is_named_and_placed(file, content, message):
    with pytest.raises(InputError, match=f"offers.csv.*{message}"):
        read(file(content))


@pytest.mark.parametrize(
    ("header", "name", "value"),
    [
        ("min_kw", "min_mw", 0.5),
        ("Min (GW)", "min_mw", 500_000),
        ("Min\n,kW", "min_mw", 0.5),
        ("lag_kvar", "lag_mvar", 0.5),
        ("Rating [kVA]", "rating_mva", 0.5),
        ("Price (ct/kWh net)", "price", 5000),
        ("price in EUR/kWh", "price", 500_000),
        ("price\n,cents/MWh", "price", 5),
        ("bid_per_kwh", "bid_per_mwh", 500_000),
    ],
)
def test_a_column_in_another_unit_is_converted_with_a_remark(file, header, name, value):
    names = ("min_mw", "lag_mvar", "rating_mva", "price", "bid_per_mwh")
    columns = [integer("bus"), *(number(name, 0.0) for name in names)]
    with pytest.warns(UserWarning, match="was converted from"):
        assert read_table(file(f"bus,{header}\n1,500\n"), columns)[name] == [value]
    assert not read_table(file("bus,other_kw\n1,500\n"), columns)["min_mw"].any()
    assert read_table(file("bus,Min (kW),Min (MW)\n1,500,3\n"), columns)["min_mw"] == [3]


def test_a_supplier_may_be_called_total(file):
    assert read(file(CLEAN + "Total,5,20,30\n"))["supplier"][-1] == "Total"
    with pytest.warns(UserWarning, match="line 4 was read as data"):
        assert read(file(CLEAN + "Total,5,1294.5,30\n"))["price"][-1] == 30
    with pytest.warns(UserWarning, match=r"line 4 \('Total'\).*skipped"):
        assert read(file(CLEAN + "Total,,1294.5,\n")) == EXPECTED


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("supplier;bus;quantity_mw\na;1;1.234\n", 1.234, 1234),
        ('supplier,bus,quantity_mw\na,1,"1,234"\n', 1234, 1.234),
    ],
)
def test_an_ambiguous_number_needs_the_decimal_option(file, content, point, comma):
    path = file(content)
    with pytest.raises(InputError, match=r"line 2.*\?decimal=point or \?decimal=comma"):
        read(path)
    assert read(f"{path}?decimal=point")["quantity_mw"] == [point]
    assert read(f"{path}?decimal=comma")["quantity_mw"] == [comma]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("Ørsted", "cp1252"),
        ("Энерго", "cp1251"),
        ("Köln", "mac_roman"),
        ("電力", "cp932"),
    ],
)
def test_an_ambiguous_code_page_needs_the_encoding_option(file, name, encoding):
    path = file(CLEAN.replace("Müller AG", name).encode(encoding))
    with pytest.raises(InputError, match=r"line 2, column 'supplier'.*\?encoding="):
        read(path)
    assert read(f"{path}?encoding={encoding}")["supplier"][0] == name


def test_options_are_checked_and_a_literal_name_comes_first(file):
    path = file(CLEAN)
    for query, message in [
        ("decimals=comma", "did you mean 'decimal'"),
        ("decimal=dot", "must be point or comma"),
        ("encoding=rot13", "unknown encoding"),
        ("encoding=ascii", "not valid ascii"),
        ("where=bus:3", "only for time series"),
        ("sheet=Bids", "only for workbooks"),
    ]:
        with pytest.raises(InputError, match=message):
            read(f"{path}?{query}")
    assert read(file(CLEAN, "what?decimal=comma")) == EXPECTED


def test_paths_and_sizes_are_refused_clearly(file, tmp_path, monkeypatch):
    for path, message in [(tmp_path / "no.csv", "no such file"), (tmp_path, "not a regular file")]:
        with pytest.raises(InputError, match=message):
            read(path)
    with pytest.raises(InputError, match="2 rows are over the limit of 1"):
        read_table(file(CLEAN), COLUMNS, max_rows=1)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with pytest.raises(InputError, match="bytes are over the limit"):
        read(file(CLEAN))


def test_a_workbook_is_read_from_the_sheet_with_the_header(tmp_path):
    titled = [["Offers"], [], *([None, *row] for row in ROWS)]
    assert read(workbook(tmp_path / "a.xlsx", Notes=[["about"]], Bids=titled)) == EXPECTED
    two = workbook(tmp_path / "b.xlsx", May=ROWS[:2], June=ROWS)
    with pytest.raises(InputError, match=r"\?sheet=May or \?sheet=June"):
        read(two)
    assert read(f"{two}?sheet=june") == EXPECTED


def test_a_workbooks_numbers_are_not_ambiguous_and_unsaved_formulas_are_not_empty(tmp_path):
    table = read(workbook(tmp_path / "a.xlsx", Bids=[ROWS[0], ["=1+1", 1, 1.234, "2,5"]]))
    assert table == {"supplier": ["=1+1"], "bus": [1], "quantity_mw": [1.234], "price": [2.5]}
    with pytest.raises(InputError, match="line 2, column 'price': '=B2' is not a number"):
        read(workbook(tmp_path / "b.xlsx", Bids=[ROWS[0], ["a", 1, 1, "=B2"]]))


def test_a_dataframe_is_a_table():
    assert read(pd.DataFrame(ROWS[1:], columns=ROWS[0]).set_index("supplier")) == EXPECTED


def test_a_callers_own_checks_name_the_line_and_the_header(file):
    table = read_table(file("title\n\nSupplier,BUS,quantity\na,1,1\n\na,2,1\n"), COLUMNS)
    assert table.has("bus") and not table.has("price") and table["bus"].dtype == np.int64
    with pytest.raises(InputError, match="line 6, column 'BUS': 2 is not in the network"):
        table.require(table["bus"] == 1, "bus", "is not in the network")
    with pytest.raises(InputError, match="line 6, column 'Supplier': 'a' is already on line 4"):
        table.require_unique("supplier")


def test_written_text_stays_text_and_reads_back(tmp_path):
    names = [
        "=1+1",
        "+1",
        "-x",
        "@SUM(A1)",
        " =A1",
        "'=quoted",
        "'t Hooft",
        "<script>",
        'a,"b"\n=c',
    ]
    frame = pd.DataFrame({"=name": names, "price": -1.234, "bus": range(len(names))})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as written:
        header, *rows = csv.reader(written)
    assert header == ["'=name", "price", "bus"] and rows[0] == ["'=1+1", "-1.234", "0"]
    assert not any(row[0].lstrip()[0] in "=+-@" for row in rows)
    assert list(read_table(tmp_path / "out.csv", [text("name")])["name"]) == names


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_written_numbers_read_back_exactly(tmp_path, values):
    write_csv(pd.DataFrame({"x": values}), tmp_path / "out.csv")
    assert list(read_table(tmp_path / "out.csv", [number("x")])["x"]) == values


damage = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 8),
        st.binary(max_size=4) | st.sampled_from([b'"', b",", b";", b"\n", b"\r", b".", b"e999"]),
    ),
    min_size=1,
    max_size=4,
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=400)
@given(st.sampled_from([*FORMS, *["xlsx"] * 5]), damage)
def test_a_damaged_file_gives_a_result_or_one_line(file, tmp_path, form, edits):
    content = FORMS.get(form) or workbook(tmp_path / "a.xlsx", Bids=ROWS).read_bytes()
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for place, length, insertion in edits:
        start = int(place * len(content))
        content[start : start + length] = insertion
    try:
        table = read_table(file(content), COLUMNS)
    except InputError as error:
        assert len(str(error).encode().splitlines()) == 1 and "offers.csv" in str(error)
    else:
        assert (table["quantity_mw"] >= 0).all() and np.isfinite(table["price"]).all()
