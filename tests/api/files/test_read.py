import datetime
import io

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spmarket as spm
from spmarket.files import read
from spmarket.files.write import write_table

CLEAN = """store,zip,week,sales,share
Café Müller,01234,2024-01-07,1234.5,0.25
"Smith, Jones",98101,2024-01-14,-20,
Ærø,00501,2024-01-21,1000000,0.125
"""
EXPECTED = pd.read_csv(io.StringIO(CLEAN), dtype={"zip": str})
EUROPEAN = """store;zip;week;sales;share
Café Müller;01234;2024-01-07;1.234,50 €;0,25
Smith, Jones;98101;2024-01-14;-20 €;
Ærø;00501;2024-01-21;1.000.000 €;0,125
"""


@pytest.fixture
def load(tmp_path):
    def from_bytes(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return spm.read_table(tmp_path / name, **options)

    return from_bytes


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


UNTIDY = {
    **{
        codec: CLEAN.encode(codec)
        for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": EXPECTED.to_csv(sep="\t", index=False),
    "european": EUROPEAN.encode("cp1252"),
    "french": EUROPEAN.replace(".", "\u202f"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "accounting": CLEAN.replace("1234.5", '"$1,234.50"')
    .replace("-20", "($20)")
    .replace("0.25", "25%"),
    "titles": "Sales, by store\nExported,2024\n\n" + CLEAN,
    "padded titles": "Sales,,,,\n,,,,\n" + CLEAN + ",,,,\nSource: the till,,,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "margins": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace("store,zip,", " store\xa0, zip ,").replace("-20", " \u221220 "),
    "repeated header": CLEAN.replace("Ærø", "store,zip,week,sales,share\nÆrø"),
    "guarded ids": CLEAN.replace("01234", '"=""01234"""').replace("00501", "'00501"),
    **{
        word: CLEAN.replace("-20,", f"-20,{word}")
        for word in ("NA", "n/a", "#N/A", "NULL", "-", "None")
    },
    "excel": workbook(
        Notes=[["About this file"], ["Nothing here"]],
        Data=[
            ["Weekly sales"],
            [],
            list(EXPECTED),
            *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist(),
        ],
    ),
    "parquet": EXPECTED.to_parquet(),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_an_untidy_file_reads_as_the_clean_one(load, form):
    pd.testing.assert_frame_equal(load(UNTIDY[form]), EXPECTED, check_exact=True)


def test_letter_case_in_headers_does_not_change_a_fit(load):
    table = spm.simulate.gravity(zones=40)
    formula, arguments = table.attrs["formula"], table.attrs["arguments"] | {"dependence": "none"}
    shouted = load(table.rename(columns=str.upper).to_csv(index=False))
    result = spm.Gravity(formula, shouted, **arguments).fit()
    pd.testing.assert_frame_equal(
        result.predict(shouted), spm.Gravity(formula, table, **arguments).fit().predict()
    )
    assert "SALES" in shouted


@pytest.mark.parametrize(
    ("text", "options", "sales"),
    [
        ('id,sales\na,"1,234"\nb,"2,345.5"\n', {}, [1234, 2345.5]),
        ('id,sales,price\na,"1,234",2.5\nb,87,3\n', {}, [1234, 87]),
        ("id;sales;price\na;1,234;2,5\nb;87;3\n", {}, [1.234, 87]),
        ("id;sales;price\na;1.234;2,5\nb;87;3\n", {}, [1234, 87]),
        ("id,sales\na,1.234\nb,87\n", {}, [1.234, 87]),
        ('id,sales\na,"1,234"\nb,87\n', {"decimal": ","}, [1.234, 87]),
        ('id,sales\na,"12,34,567"\nb,1\'000\n', {}, [1234567, 1000]),
    ],
)
def test_the_file_or_the_user_settles_the_decimal_mark(load, text, options, sales):
    assert load(text, **options)["sales"].tolist() == sales


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,sales\na,"1,234"\nb,87\n', "'sales'.*ambiguous.*'1,234'.*decimal="),
        ("id;sales\na;1.234\nb;87\n", "ambiguous"),
        ("id,sales\na,1\nb,1,234\nc,2\n", "Row 3 .* has 3 cells"),
        ('id,name\n1,x\n2,"open\n3,y\n', "quotation mark in row 3"),
        ("id,id\n1,2\n", "more than one column named 'id'"),
        ("1,2\n3,4\n", "no header"),
        ("id,sales\n", "no rows"),
        ("\n\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a table"),
        (b"PK\3\4 broken", "damaged"),
        (b"PAR1 broken", "damaged"),
        (workbook(A=[["x", "y"], [1, 2]], B=[["x", "y"], [3, 4]]), "several tables: 'A', 'B'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_doubtful_file_names_the_cause(load, content, message):
    with pytest.raises(spm.InputError, match=message):
        load(content)


def test_a_guess_or_an_omission_warns(load):
    with pytest.warns(spm.FileWarning, match="cp1251"):
        assert (
            load("city,n\nМосква,1\nНовосибирск,2\nЕкатеринбург,3\n".encode("cp1251"))["city"][0]
            == "Москва"
        )
    with pytest.warns(spm.FileWarning, match="Row 5 .* totals"):
        pd.testing.assert_frame_equal(load(CLEAN + "Total,,,1001214.5,\n"), EXPECTED)
    with pytest.warns(spm.FileWarning, match="fewer cells"):
        assert load(CLEAN[:-7])["share"].isna().sum() == 2


def test_a_stray_word_is_named_by_the_model(load):
    table = spm.simulate.spatial_error(units=20).astype({"price": object})
    table.loc[4, "price"] = "see note"
    with pytest.raises(spm.InputError, match="but also 'see note' in row 4"):
        spm.SpatialError("sales ~ price", load(table.to_csv(index=False)), coords=("x", "y"))


def test_excel_keeps_its_types_and_sheets(load):
    content = workbook(
        A=[["x", "y"], [1, 2]], B=[["week", "open", "id"], [datetime.date(2024, 1, 7), True, 7]]
    )
    assert load(content, sheet="B").iloc[0].tolist() == [pd.Timestamp("2024-01-07"), True, 7]
    with pytest.raises(spm.InputError, match="no sheet 'C'"):
        load(content, sheet="C")


@pytest.mark.parametrize("name", ["places.gpkg", "places.geojson", "places.parquet"])
def test_geographic_files_keep_their_geometry(tmp_path, name):
    places = geopandas.GeoDataFrame(
        {"zip": ["007", "008"]}, geometry=geopandas.points_from_xy([1, 2], [50, 51]), crs=4326
    )
    (places.to_parquet if name.endswith("parquet") else places.to_file)(tmp_path / name)
    table = spm.read_table(tmp_path / name)
    assert (table["zip"].tolist(), table.geometry.y.tolist(), table.crs.is_geographic) == (
        ["007", "008"],
        [50, 51],
        True,
    )


def test_a_missing_or_huge_file_is_refused(load, tmp_path, monkeypatch):
    load(CLEAN)
    with pytest.raises(spm.InputError, match="Did you mean 'table.csv'"):
        spm.read_table(tmp_path / "tabel.csv")
    monkeypatch.setattr(read, "LARGEST_FILE", 50)
    for content in (CLEAN, UNTIDY["excel"]):
        with pytest.raises(spm.InputError, match="the limit is"):
            load(content)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_written_numbers_come_back_exactly(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("numbers") / "out.csv"
    write_table(pd.DataFrame({"id": "a", "value": values}), path)
    np.testing.assert_array_equal(spm.read_table(path)["value"], values)


def test_text_is_never_written_as_a_formula(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@SUM(A1)", "+x", "-y", "plain"], "value": -1.5})
    write_table(table, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert [line[0] for line in lines] == list("'''''p")
    assert lines[1].endswith(",-1.5")
    pd.testing.assert_frame_equal(spm.read_table(tmp_path / "out.csv"), table)
