"""The command line."""

import gzip
import io
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import mixed_table

import torchmgm
from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel, cli
from torchmgm.report import exports
from torchmgm.report.bundle import result_files


@pytest.fixture
def run(capsys):
    def call(*arguments, status=0):
        assert cli.main([str(argument) for argument in arguments]) == status
        return capsys.readouterr()

    return call


@pytest.fixture
def path(table, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def assert_edges(output, estimator):
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(output.out)), estimator.edges_, atol=1e-3, check_dtype=False
    )


@pytest.mark.parametrize(
    ("flags", "estimator"),
    [
        ("fit", TunedMixedGraphicalModel()),
        ("fit --criterion cv --seed 3", TunedMixedGraphicalModel(criterion="cv", random_state=3)),
        ("fit --rho 0.2", MixedGraphicalModel(0.2)),
        (
            "fit --rho 0.2 --kappa 2 --penalty group --rule min",
            MixedGraphicalModel(0.2, 2, "group", rule="min"),
        ),
        (
            "stability --subsamples 8 --threshold 0.7",
            StabilitySelection(n_subsamples=8, threshold=0.7),
        ),
        ("stability --subsamples 8", StabilitySelection(n_subsamples=8)),
    ],
)
@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_piped_output_is_the_edge_list_of_the_estimator(run, path, table, flags, estimator):
    output = run(*flags.split(), path)
    assert_edges(output, estimator.fit(table))
    assert "Read 150 rows and 7 columns" in output.err


def test_column_options(run, table, path):
    weights = np.arange(150) % 3 + 1
    table["b"] = (table["b"] // 8).clip(0, 2)
    table.assign(w=weights).to_csv(path, index=False)
    flags = "--rho 0.1 --columns a,smoker,b,c --exclude 4 --discrete b --weights w"
    expected = MixedGraphicalModel(discrete=["b"]).fit(
        table[["a", "smoker", "b"]], sample_weight=weights
    )
    assert_edges(run("fit", path, *flags.split()), expected)


def test_a_terminal_gets_a_summary_that_fits_a_screen(run, path, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    output = run("fit", path, "--rho", 0.001)
    assert len((output.out + output.err).splitlines()) <= 24 and "more" in output.err


def test_inspect(run, table, path):
    table.assign(one=1, d=["oops", *table["d"][1:]]).to_csv(path, index=False)
    lines = {line.split()[0]: line for line in run("inspect", path).out.splitlines()}
    assert "3 levels: north, south, west" in lines["site"] and "continuous" in lines["a"]
    assert "constant" in lines["one"] and "'oops' in row 1" in lines["d"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rho -1", "rho must be"),
        ("--discrete smokr", "Did you mean 'smoker'?"),
        ("--device tpu", "--device cpu"),
        ("--sheet 1", "not a workbook"),
        ("--weights site", "in row 1"),
        ("--groups site --criterion ebic", "--criterion"),
        ("--fdr 2", "fdr must be"),
        ("--frequency-weights", "--weights COLUMN"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, path, flags, message):
    output = run("fit", path, *flags.split(), status=2)
    assert not output.out and message in output.err.splitlines()[-1]


def test_a_failed_run_leaves_earlier_results_intact(run, path, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    out = tmp_path / "out"
    printed = run("fit", path, "--rho", 0.2, "--out", out).out
    before = {file.name: file.read_bytes() for file in out.iterdir()}
    names = "edges.csv weights.csv graph.graphml graph.png graph.pdf model.mgm report.html"
    names += " evidence.csv strengths.csv methods.txt"
    assert set(before) == set(names.split()) and before["edges.csv"].decode() == printed
    monkeypatch.setattr(exports, "write_figures", full_disk)
    assert "No space" in run("fit", path, "--rho", 0.05, "--out", out, status=2).err
    assert {file.name: file.read_bytes() for file in out.iterdir()} == before


def test_standard_input_in_a_process_of_its_own(run, path):
    flags = ["--rho", "0.2", "--device", "cpu"]
    command = [sys.executable, "-m", "torchmgm", "fit", "-", *flags]
    result = subprocess.run(command, input=gzip.compress(path.read_bytes()), capture_output=True)
    assert result.stdout.decode() == run("fit", path, *flags).out


@pytest.mark.parametrize(
    ("flag", "expected"), [("--help", "stability"), ("--version", torchmgm.__version__)]
)
def test_help_and_version_import_nothing_heavy(flag, expected):
    command = [sys.executable, "-X", "importtime", "-m", "torchmgm", flag]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    assert expected in result.stdout and "argparse" in imported
    assert imported.isdisjoint(["torch", "numpy", "pandas"])


PUBLIC_TABLES = """CAL500.arff cal500_paper.csv penguins.csv penguins_raw.csv
    processed.cleveland.data autism_data_large.csv PTSD_data.csv B5MS.csv Wage.csv
    flags.arff electric.sav"""


@pytest.mark.parametrize("name", PUBLIC_TABLES.split())
def test_public_tables_run_with_no_flags(run, shared, name):
    output = run("fit", shared / "data" / name)
    assert len(output.out.splitlines()) > 3 and "converge" not in output.err


def test_both_student_files_give_one_graph(run, shared):
    text, book = (
        run("fit", shared / "data" / f"student-mat.{kind}").out for kind in ("csv", "xlsx")
    )
    assert text == book and "G2,G3,YY" in text


def test_fdr_pipes_the_evidence_and_a_terminal_shows_it(run, path, table, tmp_path, monkeypatch):
    output = run("fit", path, "--fdr", 0.05, "--out", tmp_path)
    tuned = TunedMixedGraphicalModel(fdr=0.05)
    piped = pd.read_csv(io.StringIO(output.out))
    assert list(piped) == list(tuned.fit(table).evidence_) and "expected to be false" in output.err
    assert piped["q_value"].to_numpy() == pytest.approx(tuned.evidence_["q_value"], rel=0.01)
    assert (tmp_path / "evidence.csv").read_text() == output.out
    strengths = pd.read_csv(tmp_path / "strengths.csv", index_col=0)
    assert strengths.abs().to_numpy() == pytest.approx(tuned.edge_strengths_, abs=1e-4)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    header = run("fit", path).out.splitlines()[0].split()
    assert header[:7] == ["source", "target", "kind", "strength", "sign", "level", "q_value"]


@pytest.mark.parametrize(
    ("flags", "columns", "file"),
    [
        ("bootstrap --resamples 10", {"strength", "lower", "upper"}, "centrality_intervals.csv"),
        ("temporal --subject site", {"lag", "q_value"}, "contemporaneous.csv"),
        ("varying --along d --points 3", {"p_value", "q_value"}, "points.csv"),
    ],
)
def test_further_analyses_pipe_their_table_and_write_their_files(
    run, path, tmp_path, flags, columns, file
):
    command, *rest = flags.split()
    printed = run(command, path, *rest, "--out", tmp_path / "out").out
    assert columns < set(pd.read_csv(io.StringIO(printed)))
    assert (tmp_path / "out" / file).exists() and (tmp_path / "out" / "methods.txt").exists()


def test_ones_own_communities_by_flags_or_from_a_file(run, path, tmp_path):
    (file := tmp_path / "own.csv").write_text("item,scale\na,first\nb,first\nc,rest\nd,rest\n")
    common = ["centrality", path, "--columns", "?", "--resamples", 10, "--communities"]
    by_flags = run(*common, "first=a,b", "--communities", "rest=c,d").out
    assert pd.read_csv(io.StringIO(by_flags))["community"].tolist() == ["first"] * 2 + ["rest"] * 2
    assert run(*common, file).out == by_flags
    assert "none for 'c', 'd'" in run(*common, "first=a,b", status=2).err


@pytest.mark.parametrize(
    ("command", "name"), [("fit", "weights.csv"), ("compare --by ill", "groups.csv")]
)
def test_a_result_never_replaces_the_input(command, name, tmp_path, capsys):
    mixed_table().to_csv(path := tmp_path / name, index=False)
    before = path.read_bytes()
    (tmp_path / "link").symlink_to(tmp_path)
    assert cli.main([*command.split(), str(path), "--out", str(tmp_path / "link")]) == 2
    assert "would replace" in capsys.readouterr().err and path.read_bytes() == before


@pytest.mark.parametrize(
    "command",
    [
        "bootstrap --resamples 3",
        "centrality --resamples 10",
        "compare --by ill --permutations 2",
        "temporal",
        "varying --along d --points 2",
    ],
)
def test_the_files_of_an_earlier_run_are_named(command, tmp_path, capsys):
    mixed_table().to_csv(path := tmp_path / "table.csv", index=False)
    assert cli.main([*command.split(), str(path), "--out", str(out := tmp_path / "out")]) == 0
    first = {file.name for file in out.iterdir()}
    assert (
        first <= result_files(command.split()[0]) and "earlier run" not in capsys.readouterr().err
    )
    assert cli.main(["fit", str(path), "--out", str(out)]) == 0
    (notice,) = (line for line in capsys.readouterr().err.splitlines() if "earlier run" in line)
    assert set(re.findall(r"'(\w+\.\w+)'", notice)) == first - result_files("fit")
