"""Survey exports, the files of R and SAS, labels, units, and the limits on a file."""

import bz2
import csv
import gzip
import io
import lzma
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmgm import MixedGraphicalModel, TableWarning, cli, inspect_table, read_table
from torchmgm.files import source
from torchmgm.files.text import parsing

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def assert_cells(found, expected):
    pd.testing.assert_frame_equal(*(t.astype(object).fillna(-9.5) for t in (found, expected)))


def as_csv(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return io.BytesIO(text.getvalue().encode())


def as_xlsx(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([cell if cell != "" else None for cell in row])
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def as_xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("answers")
    for place, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(place, column, cell)
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def survey(answers):
    table = pd.DataFrame(
        np.random.default_rng(0).choice(answers, (40, 3)), columns=["Q1", "Q2", "Q3"]
    )
    return table.assign(id=[f"R_{n:03}" for n in range(40)])[["id", "Q1", "Q2", "Q3"]]


IMPORT_IDS = [f'{{"ImportId":"QID{n}"}}' for n in range(4)]
EXTRA_ROWS = {
    "questions and import IDs": [["Response ID", "How old?", "How tall?", "Why?"], IMPORT_IDS],
    "questions over lines": [["Kennung", "Wie oft,\nim Jahr?", "Wann?\nWo?", "Warum?"]],
    "Japanese": [["回答ID", "満足度は？", "頻度は？", "理由は？"]],
    "Response": [["", "Response", "Response", "Response"]],
}


@pytest.mark.parametrize("write", [as_csv, as_xlsx, as_xls])
@pytest.mark.parametrize("answers", [[1, 2, 3, 4], ["nie", "oft", "immer"]])
@pytest.mark.parametrize("form", EXTRA_ROWS)
def test_extra_header_rows_are_left_out(form, answers, write):
    clean = survey(answers)
    with pytest.warns(TableWarning, match="for the header.*--header-rows"):
        found = read_table(write([list(clean), *EXTRA_ROWS[form], *clean.to_numpy().tolist()]))
    assert_cells(found, clean)


@pytest.mark.filterwarnings("error")
def test_the_flag_overrules_the_guess_and_a_rare_first_answer_is_no_header():
    clean = survey(["no", "yes"])
    rows = [list(clean), ["R_x", "maybe", "yes", "no"], *clean.to_numpy().tolist()]
    assert len(read_table(as_csv(rows))) == 41
    assert_cells(read_table(as_csv(rows), header_rows=2), clean)
    rows[1][2:] = ["unsure", "unsure"]
    assert len(read_table(as_csv(rows), header_rows=1)) == 41


@pytest.mark.parametrize("header", ["one row", "two rows", "ones"])
def test_ticks_are_binary(header):
    options = ["Bus", "Tram", "Bike"]
    ticks = np.random.default_rng(0).random((40, 3)) < [0.2, 0.5, 0.9]
    clean = survey(["no", "yes"])[["id", "Q1"]].join(
        pd.DataFrame(ticks.astype(int), columns=options)
    )
    cells = np.where(ticks, "1" if header == "ones" else options, "")
    top = [["id", "Q1", "How?", "", ""], ["", "Response", *options]]
    rows = [*(top if header == "two rows" else [list(clean)]), *np.c_[clean[["id", "Q1"]], cells]]
    with pytest.warns(TableWarning, match="ticked.*'Bus', 'Tram', 'Bike'"):
        assert_cells(read_table(as_csv(rows)), clean)


def test_options_that_two_questions_share_keep_their_questions():
    rows = [["id", "Home", "", "Work", ""], ["", "Bus", "Other", "Car", "Other"]]
    rows += [
        [n, "Bus" * (n % 2), "Other" * (n % 3 > 0), "Car" * (n < 9), "Other" * (n < 5)]
        for n in range(20)
    ]
    assert list(read_table(as_csv(rows))) == ["id", "Bus", "Home: Other", "Car", "Work: Other"]


def test_constants_with_the_same_gaps_are_no_ticks():
    rows = [["x", "region", "stage"], *([n, "Anvers", "Adult"] for n in range(9)), [9, "", ""]]
    assert read_table(as_csv(rows))["region"].isna().sum() == 1


@pytest.fixture
def numbers():
    return pd.DataFrame(np.arange(24).reshape(8, 3) / 4 + 0.25, columns=["A", "B", "C"])


WRITERS = {
    "por": pyreadstat.write_por,
    "xpt 5": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "xpt 8": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=8),
    "rds": lambda table, path: rdata.write_rds(path, table),
    "rda, xz": lambda table, path: rdata.write_rda(path, {"d": table, "n": 3}, compression="xz"),
    "rda, bzip2": lambda table, path: rdata.write_rda(path, {"d": table}, compression="bzip2"),
}
needs_r_writer = pytest.mark.skipif(rdata.__version__ < "1", reason="rdata writes frames from 1.0")


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[needs_r_writer] * (f[0] == "r")) for f in WRITERS]
)
def test_the_files_of_r_sas_and_spss(form, numbers, tmp_path):
    WRITERS[form](numbers, path := str(tmp_path / "table"))
    assert_cells(read_table(path), numbers)


@needs_r_writer
def test_a_workspace_of_several_tables_lists_them(numbers, tmp_path):
    rdata.write_rda(path := tmp_path / "all.RData", {"before": numbers, "after": numbers + 1})
    with pytest.raises(ValueError, match="2 tables: 'before', 'after'.*--sheet before"):
        read_table(path)
    assert_cells(read_table(path, sheet="after"), numbers + 1)


def test_a_transport_file_of_several_tables_lists_them(numbers, tmp_path):
    parts = []
    for name, table in {"ONE": numbers, "TWO": numbers + 1}.items():
        pyreadstat.write_xport(table, str(tmp_path / name), table_name=name, file_format_version=5)
        parts.append((tmp_path / name).read_bytes())
    both = parts[0] + parts[1][240:]  # without the second library's own header
    with pytest.raises(ValueError, match="'ONE', 'TWO'"):
        read_table(io.BytesIO(both))
    assert_cells(read_table(io.BytesIO(both), sheet="TWO"), numbers + 1)


def zipped():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("notes.txt", "hello")
    return file.getvalue()


BINARY = {
    "PDF": b"%PDF-1.7\n1 0 obj",
    "random": np.random.default_rng(0).bytes(3000),
    "doubles": np.arange(500.0).tobytes(),
    "zeros": bytes(500),
    "zip": zipped(),
}


@pytest.mark.parametrize("kind", BINARY)
def test_any_other_binary_file_is_called_that(kind):
    with pytest.raises(ValueError, match="binary file") as caught:
        read_table(io.BytesIO(BINARY[kind]))
    assert "encoding" not in str(caught.value)


@pytest.fixture(params=[pyreadstat.write_sav, pyreadstat.write_dta])
def labelled(request, tmp_path):
    def write(codes, labels):
        table = pd.DataFrame({"item": np.resize(codes, 70), "x": np.sin(np.arange(70))})
        request.param(
            table, path := str(tmp_path / "table"), variable_value_labels={"item": labels}
        )
        return path

    return write


def test_a_labelled_item_can_be_continuous_and_its_codes_can_be_missing(labelled):
    path = labelled([1, 2, 4, 99], {1: "low", 2: "some", 4: "high", 99: "Refused"})
    with pytest.warns(TableWarning, match=r"99 in 'item' \('Refused'\).*--na 99"):
        assert list(read_table(path)["item"].cat.categories) == ["low", "some", "high", "Refused"]
    for spelling in (99, "item=99", "Refused"):
        table = read_table(path, na_values=[spelling])
        assert inspect_table(table[["item"]].copy(), continuous=["item"])["detail"][0].startswith(
            "1 to 4"
        )


@pytest.mark.parametrize("between", [None, " ", ".", "middle"])
def test_a_scale_labelled_at_its_ends_keeps_every_point(labelled, between, recwarn):
    labels = {1: "not at all", 7: "very"} | dict.fromkeys(range(2, 7) if between else [], between)
    item = read_table(labelled(np.arange(1, 8), labels))["item"]
    assert item.nunique() == 7 and item.notna().all()
    assert not [w for w in recwarn if w.category is TableWarning]


def test_the_text_na_in_spss_is_missing(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"arm": ["A", "NA", "B", ""]}), path := str(tmp_path / "t"))
    assert read_table(path)["arm"].isna().tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    "form", ["{} kg", "{}cm", "₹{}", "EUR {}", "{} °C", "{} mg/dL", "{} Punkte"]
)
def test_numbers_with_one_unit(form):
    values = np.arange(30) * 1.5
    with pytest.warns(TableWarning, match="without their unit.*'x'"):
        found = read_table(as_csv([["x", "y"], *([form.format(v), v] for v in values)]))
    assert found["x"].tolist() == values.tolist()


@pytest.mark.parametrize("other", ["150 lb", "150"])
def test_mixed_units_are_an_error(other):
    rows = [["w", "y", "z"], *([f"{v} kg", v % 7, v % 5] for v in range(50, 80)), [other, 1, 2]]
    with pytest.raises(ValueError, match="'w' mixes units: '50 kg' in row 1 and '150.* in row 31"):
        MixedGraphicalModel().fit(read_table(as_csv(rows)))


def test_levels_that_start_with_digits_stay_levels_and_widths_merge():
    rows = [
        ["class", "sex", "n"],
        *[["1st", "Ｍ", "１２"], ["2nd", "M", "3"], ["3rd", "F", "4"]] * 4,
    ]
    table = read_table(as_csv(rows))
    assert table["n"][0] == 12
    assert inspect_table(table)["detail"].str[:8].tolist()[:2] == ["3 levels", "2 levels"]


@pytest.mark.parametrize("write", [as_csv, as_xlsx])
def test_transposing(write):
    rows = [["gene", "S1", "S2", "S3"], ["A", 1.5, 2, 3], ["B", 4, "", 6], ["arm", "x", "y", "x"]]
    expected = {
        "sample": ["S1", "S2", "S3"],
        "A": [1.5, 2, 3],
        "B": [4, None, 6],
        "arm": list("xyx"),
    }
    assert_cells(read_table(write(rows), transpose=True), pd.DataFrame(expected))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, bytes])
def test_a_file_that_expands_past_the_limit_is_refused(compress, monkeypatch):
    content = compress(b"a,b\n" + b"1,2\n3,5\n" * 20_000)
    monkeypatch.setattr(source, "free_host_memory", lambda: 800_000)
    with pytest.raises(ValueError, match="too large.*eighth of the free memory.*--max-size"):
        read_table(io.BytesIO(content))
    assert len(read_table(io.BytesIO(content), max_size=0.001)) == 40_000


def test_too_many_columns_are_refused_before_the_rows_are_parsed(tmp_path, capsys, monkeypatch):
    (path := tmp_path / "wide.csv").write_bytes(
        as_csv([[f"v{n}" for n in range(200_001)], [1] * 200_001]).read()
    )
    monkeypatch.delattr(parsing.Body, "columns")
    assert cli.main(["inspect", os.fspath(path)]) == 2
    assert "limit is 200,000" in capsys.readouterr().err


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(parsing, "_CELLS_AT_ONCE", 1)
    monkeypatch.setattr(parsing, "_FEWEST_ROWS_AT_ONCE", 7)


@pytest.mark.parametrize("line", [351, 352])
def test_a_long_row_is_an_error_wherever_the_pieces_begin(small_pieces, line):
    rows = [["a", "b"], *([n, n % 3] for n in range(400))]
    rows[line].append(5)
    with pytest.raises(ValueError, match=f"Line {line + 1} has 3 cells"):
        read_table(as_csv(rows))


def test_codes_among_words_keep_their_spelling_in_every_piece(small_pieces):
    cells = ["007"] * 14 + [""] * 7 + ["x", "y"] * 20
    found = read_table(as_csv([["a", "b"], *zip(cells, range(61), strict=True)]))
    assert found["a"].fillna("").tolist() == cells


CELLS = {
    "whole": st.integers(-(10**12), 10**12),
    "real": st.floats(-1e9, 1e9).filter(
        lambda value: value % 1 and len(repr(value).split(".")[-1]) != 3
    ),
    "words": st.sampled_from(["rot", "grün", "a, b", 'say "hi"', "两个", "x;y", "None"]),
}


@settings(max_examples=60)
@given(
    st.data(),
    st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_random_tables_come_back_equal(data, kinds, marks, encoding, ending, quoting, compress):
    columns = {"n": range(100, 112), "m": range(12)}
    for place, kind in enumerate(kinds):
        cells = data.draw(st.lists(CELLS[kind], min_size=11, max_size=11))
        cells.insert(data.draw(st.integers(0, 11)), None)
        if len(set(cells)) > 2:  # one value among blanks can be a tick
            columns[f"{kind} {place}"] = cells
    table = pd.DataFrame(columns)
    text = table.to_csv(
        index=False, sep=marks[0], decimal=marks[1], lineterminator=ending, quoting=quoting
    )
    assert_cells(read_table(io.BytesIO(compress(text.encode(encoding)))), table)


TWINS = """checkall.csv checkall_one_header.csv formats.RData formats.por formats.rds formats.xpt
    formats_xz.rda na_text.sav qualtrics_numbers.csv qualtrics_words.csv subheader.csv units.csv
    labelled_code.dta genes_by_samples.csv wild_value.csv"""


@pytest.mark.parametrize("name", TWINS.split())
def test_the_public_cases_give_their_twins(shared, name):
    stem = name.split(".")[0].removesuffix("_one_header").removesuffix("_xz")
    found = read_table(
        shared / "cases" / name,
        na_values=[999, 999999999] * (stem[0] in "lw"),
        transpose=stem[0] == "g",
    )
    assert_cells(found, pd.read_csv(shared / "cases" / f"{stem}_clean.csv"))
