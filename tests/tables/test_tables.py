import csv
import datetime
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from brojax.tables import DataError, cells, decoding, delimited, read_table, workbook
from brojax.tables.grid import Column
from brojax.tables.numerals import parse, read_numerals

CLEAN = "side,price,gap\nbuy,1200.5,0.25\nsell,8,-1.5\nbuy,30,2\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
reuses_file = settings(deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edit_xml(data, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(edited := io.BytesIO(), "w") as target,
    ):
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return edited.getvalue()


SAVED = {
    "clean": CLEAN,
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": SEMICOLONS.replace("1200,5", "1\xa0200,50 €").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "declared": "sep=;\r\n" + SEMICOLONS,
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "point thousands": SEMICOLONS.replace("1200", "1.200"),
    "title": "Trades\n" + CLEAN,
    "long title": "Trades, spring; draft\nYear,2024\n\n" + CLEAN,
    "padded title": "Trades;;\n;;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " \xa0, "),
    "padding tabs": CLEAN.replace(",", ",\t"),
    "quoted": '"' + CLEAN.rstrip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "full width": CLEAN.replace("0.25", "０．２５"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "workbook": xlsx(
        Trades=[
            ["Trades"],
            [],
            [None, "side", "price", "gap"],
            [None, "buy", 1200.5, 0.25],
            [None, "sell", "8", "-1,5"],
            [None, "buy", 30, 2],
        ]
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_equals_the_clean_file(read, caplog, form):
    table = read(SAVED[form])
    assert [name.lower() for name in table.columns] == ["side", "price", "gap"]
    assert len(table) == 3
    assert table.choices("side", ["buy", "sell"]).tolist() == ["buy", "sell", "buy"]
    assert table.numbers(" Price ").tolist() == [1200.5, 8, 30]
    assert table.numbers("gap").tolist() == [0.25, -1.5, 2]
    assert not caplog.records


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("4\n\n5\n", [4, 5]),
        ("4", [4]),
        ("Sales, spring\n4\n5\n", [4, 5]),
        (xlsx(Notes=[["Counted daily"]], Data=[[4], [5]]), [4, 5]),
        ("4,\n5,\n", [4, 5]),
        ("1,5;\n2,5;\n", [1.5, 2.5]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,5\n2\n", [1.5, 2]),
        ("x\n1,234.5\n1,000\n", [1234.5, 1000]),
        ("x\n1.234\n0.125\n", [1.234, 0.125]),
        ("x\n1'234\n1 234 567\n12,34,567\n", [1234, 1234567, 1234567]),
        ("x\n1.1%\n-2 %\n0\n", [0.011, -0.02, 0]),
        ("x\n$5\n-$6\n($7.50)\n8-\n", [5, -6, -7.5, -8]),
        ("x\n1,5E-3\n+2\n", [0.0015, 2]),
        ("date,x\n2024-01-01,1.234\n", [1.234]),
        (",x\n0,7\n1,9\n", [7, 9]),
        ("when,x\n20240101,7\n20240102,9\n", [7, 9]),
        ('x,note\n1,"two\nlines"\n2,a;b\n3\n', [1, 2, 3]),
        ("rating,x\naverage,1\ngood,2\ngood,3\naverage,4\n", [1, 2, 3, 4]),
        (xlsx(A=[["day", "x"], [datetime.date(2024, 1, 1), 1.234]]), [1.234]),
    ],
)
def test_only_numeric_column(read, content, expected):
    values = read(content).numbers()
    assert values.dtype == np.float64
    assert values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("a,b\n", "no data"),
        ("1.5,2.5\n3.5,4.5\n", "line 1.*no header"),
        ("a,b\n1,2\n", "several columns.*'a', 'b'"),
        ("a,b\nu,v\n", "no column of numbers"),
        ("x\n1\n\nabc\n2\n", "line 4, column 'x': 'abc'"),
        ("x\nn/a\n1\n2\n", "line 2, column 'x'"),
        ("1O\n2\n3\n", "line 1.*'1O'"),
        ("NaN\n2\n3\n", "line 1.*'NaN'"),
        ("k,x\nu,abc\nv,1\nw,2\n", "line 2, column 'x'"),
        ("k,x\n\nu,abc\n\nv,1\n\nw,2\n", "line 3, column 'x'"),
        ("x,note\n1,\n2,5,ok\n3,\n", "line 3, column 3"),
        ("x,note\n1,\n2,5,\n3,\n", "line 3, column 3"),
        ("x\n1\ninf\n", "line 3"),
        ("x\n1\n1e999\n", "line 3.*too large"),
        ("x\n1\n1_000\n", "line 3"),
        ('x\n1\n""\n2\n', "line 3.*empty"),
        ("k,x\nu,1\nv,\n", "line 3, column 'x'.*empty"),
        ("x\n1.5\n2,5\n3.5\n", "line 3.*decimal mark"),
        ("x\n5%\n6\n", "line 3.*one unit"),
        ("x\n$5\n€6\n", "line 3.*one unit"),
        ("k,x\nu,1\nv,2\nTotal,3\n", "line 4.*summary"),
        ("k,x\nu,1\nv,3\nAverage:,2\n", "line 4.*summary"),
        ("k,x\nu,1\nv,2,5\n", "line 3, column 3"),
        ("k,x,y\nu,1\nv,2,5\n", "line 2, column 'y'.*2 of 3"),
        ('x,k\n1,"u\n2,v\n', "line 2.*quotation"),
        ('x,k\n1,"u\n2,v\n3,"w\n4,z\n', "line 2.*quotation"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "binary"),
        (b"PK\x03\x04 cut off", "damaged"),
        ('[{"x": 1}]', "JSON"),
        (xlsx(), "is empty"),
        (xlsx(A=[["x"], [1], ["=A2*2"]]), "line 3, column 'x'.*formula"),
        (xlsx(A=[["x"], [1], [True]]), "line 3"),
    ],
)
def test_refusals_name_place_and_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content).numbers()


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("x\n1,234\n", 1234, 1.234), ("k;x\nu;1.234\n", 1.234, 1234), ('k,x\nu,"1,234"', 1234, 1.234)],
)
def test_ambiguous_mark_needs_the_option(read, content, point, comma):
    with pytest.raises(DataError, match=r"line 2, column 'x'.*--decimal"):
        read(content).numbers()
    assert read(content, decimal=".").numbers().tolist() == [point]
    assert read(content, decimal=",").numbers().tolist() == [comma]


def test_another_column_settles_the_mark(read):
    assert read("a;b\n1.234;0,5\n").numbers("a").tolist() == [1234]


@pytest.mark.parametrize(
    ("content", "expected", "notice"),
    [
        ("1,5\n2,5\n", [1.5, 2.5], "one number each"),
        ("Sales\nx\n1\n2\n", [1, 2], "line 2 ('x') is read as the header"),
        ("about 12\n1\n2\n", [1, 2], "line 1 ('about 12') is read as the header"),
        ("Shop,North\n\nk,x\nu,1\nv,2\n", [1, 2], "line 3 ('k x') is read as the header"),
        ("date,7203\n2024-01-01,1\n", [1], "is read as the header"),
        ("3\n4\n5\n6\n18\n", [3, 4, 5, 6, 18], "sum of the cells"),
        ("Größe\n1\n".encode("cp1252"), [1], "--encoding"),
    ],
)
def test_assumptions_are_announced(read, caplog, content, expected, notice):
    assert read(content).numbers().tolist() == expected
    assert notice in caplog.text


def test_column_without_values_is_announced(read, caplog):
    assert read("a,b\n1,n/a\n2,\n").numeric_columns() == ("a",)
    assert "'b' has no values" in caplog.text


def test_options(read):
    assert read("спрос\n1\n".encode("cp1251"), encoding="cp1251").columns == ("спрос",)
    for options, message in [
        ({"encoding": "nope"}, "Unknown encoding"),
        ({"encoding": "utf-8"}, "line 2.*not valid utf-8"),
        ({"decimal": ";"}, "--decimal"),
        ({"sheet": "A"}, "no sheets"),
    ]:
        with pytest.raises(DataError, match=message):
            read(b"x\n\xff\n", **options)


def test_only_used_columns_are_checked(read):
    table = read("date,a,b,c,C\n2024-01-01,1,2,0,0\n2024-01-02,3,x,0,0\n2024-01-03,5,6,0,0\n")
    assert table.numeric_columns() == ("a", "b", "c", "C")
    assert table.numbers("a", minimum=1).tolist() == [1, 3, 5]
    for column, bounds, message in [
        ("a", {"minimum": 2}, "line 2, column 'a': '1' must be at least 2"),
        ("a", {"above": 1}, "line 2, column 'a': '1' must be greater than 1"),
        ("b", {}, "line 3, column 'b'"),
        ("c", {}, "columns 4 and 5"),
        ("z", {}, "no column 'z'.*'date', 'a', 'b'"),
    ]:
        with pytest.raises(DataError, match=message):
            table.numbers(column, **bounds)
    with pytest.raises(DataError, match=r"line 3, column 'a'.*'1', '5'"):
        table.choices("a", ["1", "5"])


@pytest.mark.parametrize("content", ["a,b\n1,2\n3,\n4,\n5,\n", "a;b\n1;2\n3,5\n4,5\n5,5\n"])
def test_ragged_columns(read, content):
    assert read(content).numbers("b", ragged=True).tolist() == [2]
    with pytest.raises(DataError, match="line 3"):
        read(content).numbers("b")


def test_ragged_allows_no_gap(read):
    with pytest.raises(DataError, match="line 3"):
        read("a,b\n1,2\n3,\n4,5\n").numbers("b", ragged=True)


def test_sheets(read):
    data = xlsx(North=[[1]], South=[[2]])
    assert read(data, sheet="south").numbers().tolist() == [2]
    for sheet in (None, "East"):
        with pytest.raises(DataError, match=r"--sheet.*'North', 'South'"):
            read(data, sheet=sheet)


def test_saved_formula_results_and_wrong_dimensions(read):
    data = edit_xml(xlsx(A=[["x"], [4], ["=A2*2"]]), b"<v />", b"<v>8</v>")
    assert read(edit_xml(data, b'ref="A1:A3"', b'ref="A1:A2"')).numbers().tolist() == [4, 8]


@pytest.mark.parametrize("form", ["utf-16", "workbook"])
def test_standard_input(monkeypatch, form):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED[form])))
    assert read_table("-").numbers("price").tolist() == [1200.5, 8, 30]


def test_paths(tmp_path):
    with pytest.raises(DataError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(DataError, match="does not exist"):
        read_table(tmp_path / "absent.csv")


def test_echoed_text_is_escaped_and_short(read):
    table = read("x\x1b[2J\n1\n\x1b[31m" + "y" * 5000)
    assert table.columns == (r"x\x1b[2J",)
    with pytest.raises(DataError, match=r"\\x1b\[31my{35}\.\.\.'") as error:
        table.numbers()
    assert str(error.value).isprintable()


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (decoding, "MAX_BYTES"),
        (workbook, "MAX_UNPACKED_BYTES"),
        (cells, "MAX_ROWS"),
        (cells, "MAX_CELLS"),
    ],
)
def test_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(DataError, match="over the limit"):
        read(SAVED["workbook"])


def test_a_hundred_thousand_rows(read):
    table = read("k;x\n" + "".join(f"u;{i},5\n" for i in range(100_000)))
    np.testing.assert_array_equal(table.numbers(), np.arange(100_000) + 0.5)


@reuses_file
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_floats_survive_exactly(read, values, comma):
    text = "\n".join(map(repr, [*values, 0.5]))
    assert read("x\n" + text.replace(".", "," if comma else ".")).numbers()[:-1].tolist() == values


@reuses_file
@given(st.text('019,.;\t\n\r" -e%x\x1b', max_size=40) | st.binary(max_size=40))
def test_any_input_gives_numbers_or_a_message(read, content):
    try:
        assert np.isfinite(read(content).numbers()).all()
    except DataError as error:
        assert str(error).isprintable()


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS"])
@pytest.mark.parametrize("form", ["workbook", "text"])
def test_a_large_table_is_refused_before_it_is_read(read, monkeypatch, limit, form):
    rows = [["a", "b"], *([i, i] for i in range(9))]
    data = xlsx(Sheet=rows) if form == "workbook" else "".join(f'"{a},\n",{b}\n' for a, b in rows)
    monkeypatch.setattr(cells, limit, 9 if limit == "MAX_ROWS" else 19)
    monkeypatch.delattr(workbook, "_collect")
    monkeypatch.delattr(delimited, "_grid")
    with pytest.raises(DataError, match="over the limit"):
        read(data)
    monkeypatch.setattr(cells, limit, 10 if limit == "MAX_ROWS" else 20)
    with pytest.raises((NameError, DataError), match=r"_grid|damaged"):
        read(data)


def test_cells_with_no_address_are_counted_before_they_are_read(read, monkeypatch):
    data = edit_xml(xlsx(Sheet=[[1, 2, 3]] * 9), b' r="', b' q="')
    monkeypatch.setattr(cells, "MAX_CELLS", 26)
    monkeypatch.delattr(workbook, "_collect")
    with pytest.raises(DataError, match="over the limit"):
        read(data)


@settings(deadline=None, max_examples=50)
@given(st.lists(st.text("0019..,,-+e", max_size=9), min_size=1, max_size=100))
def test_a_column_is_read_as_each_of_its_cells_is(texts):
    each = np.array([(parse(text) or (None, None))[:2] for text in texts], float)
    np.testing.assert_array_equal(read_numerals(Column.of(texts))[:2], each.T)


def test_a_selection_keeps_its_lines_and_the_files_decimal_mark(read):
    table = read("x;y\n0,5;1\n1.234;2\n7;oops\n")
    assert table[1:2].numbers("x").tolist() == [1234] and len(table[np.array([2, 0])]) == 2
    with pytest.raises(DataError, match="line 4"):
        table[1:].numbers("y")


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
def test_what_pythons_writer_quotes_comes_back_as_written(read, delimiter, quoting):
    rng = np.random.default_rng(0)
    pieces = ["a", "é", " ", '"', '""', ' "', "\n", '\n"\n', "\n```\n", f'{delimiter} "', delimiter]
    pieces += [*",;\t|"] * (quoting != csv.QUOTE_MINIMAL)
    for _ in range(25):
        texts = [["".join(rng.choice(pieces, 5)).strip() + "z" for _ in range(6)] for _ in "ab"]
        ending = str(rng.choice(["\n", "\r\n"]))
        writer = csv.writer(
            saved := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=ending
        )
        writer.writerows([("a", "n", "b"), *zip(texts[0], range(6), texts[1], strict=True)])
        table = read(saved.getvalue())
        assert table.columns == ("a", "n", "b") and table.numbers("n").tolist() == [*range(6)]
        assert [table.column(i).whole.cells.texts() for i in (0, 2)] == texts


@pytest.mark.parametrize(
    ("content", "cell"),
    [
        ('k,x\n"a, ""b""",3\n', 'a, "b"'),
        ('x, k\n3, "a, ""b"""\n', 'a, "b"'),
        ('sep=§\nk§x\n"a§b"§3\n', "a§b"),
        ('k,x\n"Elm Road\nSalem, 97301",3\n', "Elm Road\nSalem, 97301"),
        ('k,x\n12" pizza,3\n', '12" pizza'),
    ],
)
def test_quotation_marks_protect_a_cell(read, content, cell):
    assert read(content).choices("k", [cell]).tolist() == [cell]
