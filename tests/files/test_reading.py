"""A file as people save it gives the table of the clean one."""

import csv
import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from conftest import mixed_table

from torchmgm import MixedGraphicalModel, TableWarning, read_table

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


@pytest.fixture(scope="module")
def clean():
    table = mixed_table(60).round(2).rename(columns={"c": "größe"})
    table = table.assign(smoker=table["smoker"].astype(int), b=(table["b"] * 200.3).round(1))
    table["site"] = table["site"].replace({"north": "None", "west": "côte d'or"})
    table.loc[3, "a"], table.loc[8, "site"] = np.nan, None
    return table


def text(table, **options):
    return table.to_csv(index=False, **options)


def thousands(table, separator, decimal):
    marks = str.maketrans(",.", separator + decimal)
    return table.assign(b=[f"{value:,.1f}".translate(marks) for value in table["b"]])


def each_line(content, change):
    return "\n".join(map(change, content.splitlines()))


TEXT_FORMS = {
    "plain": text,
    "tabs": lambda t: text(t, sep="\t"),
    "bars": lambda t: text(t, sep="|"),
    "semicolons": lambda t: text(t, sep=";"),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: text(t).encode("utf-16-be"),
    "code page": lambda t: text(t).encode("cp1252"),
    "one line in a code page": lambda t: text(t).encode().replace("ô".encode(), b"\xf4", 1),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "thousands": lambda t: text(thousands(t, ",", ".")),
    "german thousands": lambda t: text(thousands(t, ".", ","), sep=";", decimal=","),
    "french thousands": lambda t: text(thousands(t, "\u202f", ","), sep=";", decimal=","),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "spaces": lambda t: each_line(text(t), lambda line: f" {line.replace(',', ' , ')} "),
    "windows lines": lambda t: text(t, lineterminator="\r\n"),
    "old mac lines": lambda t: text(t, lineterminator="\r"),
    "empty rows": lambda t: "\n" + text(t).replace("\n", "\n\n,,,,,,\n", 5) + ",,,,,,\n\n",
    "empty columns": lambda t: each_line(text(t), lambda line: f",{line},,"),
    "title": lambda t: "Survey of 2024, second wave\n\n" + text(t),
    "padded title": lambda t: "Survey;;;;;;\n;;;;;;\n" + text(t, sep=";", decimal=","),
    "separator hint": lambda t: "sep=;\n" + text(t, sep=";"),
    "footnote": lambda t: text(t) + "\nSource: own survey\n",
    **{na: lambda t, na=na: text(t, na_rep=na) for na in ("NA", "?", ".", " ", "#N/A")},
}


def write_workbook(table, path):
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    sheet = book.create_sheet("answers")
    for row in [
        ["Survey"],
        [],
        list(table),
        *table.astype(object).where(table.notna(), None).to_numpy(),
    ]:
        sheet.append([None, *row])
    book.save(path)


def write_labelled(table, path, writer):
    levels = sorted(table["site"].dropna().unique(), key=str.casefold)
    coded = table.assign(site=table["site"].map({level: n for n, level in enumerate(levels)}))
    writer(
        coded.astype({"ill": object}), path, variable_value_labels={"site": dict(enumerate(levels))}
    )


def write_arff(table, path):
    kinds = {"site": '{"côte d\'or",None,south}', "ill": "{no,yes}", "smoker": "{0,1}"}
    head = "".join(f"@attribute {name} {kinds.get(name, 'numeric')}\n" for name in table)
    body = text(table, header=False, na_rep="?").replace("côte d'or", '"côte d\'or"')
    path.write_text(f"% a survey\n@relation survey\n{head}@data\n{body}", "utf-8")


OTHER_FORMS = {
    "xlsx": write_workbook,
    "parquet": pd.DataFrame.to_parquet,
    "arff": write_arff,
    "spss": lambda table, path: write_labelled(table, path, pyreadstat.write_sav),
    "stata": lambda table, path: write_labelled(table, path, pyreadstat.write_dta),
}


@pytest.mark.parametrize("form", [*TEXT_FORMS, *OTHER_FORMS])
def test_every_form_gives_the_same_cells_and_edges(clean, form, tmp_path):
    path = tmp_path / "table"
    if form == "stata":  # its names are ASCII
        clean = clean.rename(columns={"größe": "c"})
    if form in OTHER_FORMS:
        OTHER_FORMS[form](clean, path)
    else:
        content = TEXT_FORMS[form](clean)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    found = read_table(path)
    cells = (
        pd.DataFrame(t.astype(object).to_numpy(na_value=-9), t.index, t.columns, dtype=object)
        for t in (found, clean)
    )
    pd.testing.assert_frame_equal(*cells)
    pd.testing.assert_frame_equal(*(MixedGraphicalModel().fit(t).edges_ for t in (found, clean)))


@pytest.mark.parametrize("form", ["xlsx", "parquet", "spss", "stata"])
def test_a_truncated_file_is_a_clear_error(clean, form, tmp_path):
    OTHER_FORMS[form](clean.rename(columns={"größe": "c"}), path := tmp_path / "table")
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(ValueError, match="Cannot read.*not a whole"):
        read_table(path)


def test_a_file_without_a_header(clean):
    with pytest.warns(TableWarning, match="--header"):
        found = read_table(io.StringIO(text(clean, header=False)))
    assert list(found) == [f"V{n}" for n in range(1, 8)] and found["V3"].equals(clean["b"])


def test_sheets(clean, tmp_path):
    write_workbook(clean, path := tmp_path / "table.xlsx")
    assert read_table(path, sheet="answers").equals(read_table(path, sheet=1))
    with pytest.raises(ValueError, match="no sheet 'x'.*'answers'"):
        read_table(path, sheet="x")


def test_an_ambiguous_number_names_the_flag_that_settles_it():
    content = "a;b\n1,234;x\n2,500;y\n"
    with pytest.raises(ValueError, match="'1,234' could be.*--decimal"):
        read_table(io.StringIO(content))
    found = [read_table(io.StringIO(content), decimal=mark)["a"][0] for mark in ",."]
    assert found == [1.234, 1234]


def test_a_stray_word_is_named_and_can_be_declared_missing(clean):
    content = text(clean.assign(d=clean["d"].astype(object).mask(clean.index == 16, "refused")))
    with pytest.raises(ValueError, match="'d' is numeric except for 'refused' in row 17.*--na"):
        MixedGraphicalModel().fit(read_table(io.StringIO(content)))
    assert read_table(io.StringIO(content), na_values=["refused"])["d"].isna().sum() == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"a,b\n1,2\n3,4\n5,6,7\n8,9\n", "Line 4 has 3 cells"),
        (b'a,b\n1,2\n3,"4\n5,6\n', "quote.*never closes"),
        (b"a,a\n1,2\n", "Duplicate"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text table"),
        (b"\xd0\xcf\x11\xe0", "not a whole, valid xls"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0)[:-6], "gzip"),
    ],
)
def test_broken_files(content, message):
    with pytest.raises(ValueError, match=message):
        read_table(io.BytesIO(content))


def test_a_missing_extra_is_named(clean, tmp_path, monkeypatch):
    write_workbook(clean, path := tmp_path / "table.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[formats\]"'):
        read_table(path)
