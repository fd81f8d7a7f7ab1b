"""Ordered answers, named roles, and cells that are missing by design."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from conftest import edge_set

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel, read_table

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")

AGREEMENT = ["Strongly disagree", "Disagree", "Agree", "Strongly agree"]


def chain(rows=600, nodes=4, r=0.6, seed=0):
    values = np.random.default_rng(seed).normal(size=(nodes, rows))
    for node in range(1, nodes):
        values[node] = r * values[node - 1] + np.sqrt(1 - r * r) * values[node]
    return pd.DataFrame(values.T).add_prefix("x")


def independent(rows, seed=0):
    return chain(rows, 5, 0, seed)


def answers(values, labels):
    return pd.qcut(values, len(labels), labels=False).map(dict(enumerate(labels)))


def fit(table, *roles, **arguments):
    model = MixedGraphicalModel(calibrate=True, **arguments)
    return TunedMixedGraphicalModel(model, fdr=0.01).fit(table, *roles)


def says(model, *words):
    return any(all(word in notice for word in words) for notice in model.notices_)


def first_edge(model):
    return model.evidence_.set_index(["source", "target"]).loc["x0", "x1"]


def through_spss(path, table, labels, **options):
    pyreadstat.write_sav(table, str(path / "t.sav"), variable_value_labels=labels, **options)
    return read_table(path / "t.sav")


@pytest.mark.parametrize(
    "labels",
    [
        ["30 minutes", "1 hour", "2 hours", "5 hours"],
        ["3 days", "2 weeks", "1 month", "1 year"],
        ["5 km", "10 km", "20 km", "100 km"],
        ["1 - poor", "2 - fair", "3 - good", "4 - fine"],
    ],
)
def test_answers_with_numbers_get_their_true_order(labels):
    table = chain()
    model = fit(table.assign(x0=answers(table["x0"], labels)), ordinal=["x0"])
    assert model.levels_["x0"] == labels and first_edge(model)["sign"] == 1


def test_answers_in_unknown_units_ask_for_their_order():
    table = chain()
    table["x0"] = answers(table["x0"], ["6 sips", "1 glass", "2 bottles"])
    with pytest.raises(ValueError, match="order"):
        fit(table, ordinal=["x0"])


@pytest.mark.parametrize("ordinal", [["x0"], "auto"])
@pytest.mark.parametrize("off", ["Don't know", "Refused", "Not applicable"])
def test_an_answer_off_the_scale_is_named_and_is_not_its_top(tmp_path, ordinal, off):
    table = chain()
    table["x0"] = answers(table["x0"], [1, 2, 3, 4]).mask(table.index % 10 == 0, 5)
    table = through_spss(tmp_path, table, {"x0": dict(enumerate([*AGREEMENT, off], 1))})
    model = fit(table, ordinal=ordinal)
    assert says(model, off, "--na") and first_edge(model)["level"] != off


def test_spss_says_which_columns_are_ordinal(tmp_path):
    table, labels = chain(), ["nie", "selten", "oft", "immer"]
    table["x0"] = answers(table["x0"], [1, 2, 3, 4])
    table = through_spss(
        tmp_path, table, {"x0": dict(enumerate(labels, 1))}, variable_measure={"x0": "ordinal"}
    )
    assert first_edge(fit(table, ordinal="auto"))[["sign", "level"]].tolist() == [1, "immer"]


@pytest.mark.parametrize("direction", [1, -1])
def test_level_names_the_end_that_a_sign_is_about(tmp_path, direction):
    table = chain()
    table["x0"] = answers(table["x0"], [1, 2, 3, 4][::direction])
    table = through_spss(tmp_path, table, {"x0": dict(enumerate(AGREEMENT[::direction], 1))})
    edge = first_edge(fit(table, ordinal="auto"))
    assert (edge["sign"], edge["level"]) in [(1, "Strongly agree"), (-1, "Strongly disagree")]


def test_missing_codes_in_a_few_rows_of_rare_symptoms_are_named():
    table = chain(2000, 6).apply(np.digitize, bins=[1.0, 1.7, 2.1])
    table.iloc[[5, 50, 500], :4], table.iloc[[6, 60, 600], 2:] = 7, 9
    assert says(fit(table), "7", "9", "--na")


@pytest.mark.parametrize("name", ["clinic", "clinic_id"])
def test_a_covariate_that_is_a_code_is_not_adjusted_as_a_number_in_silence(name):
    clinic = np.arange(600) * 7 % 12
    table = independent(600).add(2 * np.cos(clinic**2), axis=0).assign(**{name: clinic + 1})
    model = fit(table, covariates=[name])
    assert not len(model.edges_) or says(model, name, "--discrete")
    assert not len(fit(table, covariates=[name], discrete=[name]).edges_)


def test_a_covariate_that_cannot_be_used_is_an_error():
    with pytest.raises(ValueError, match="'note' cannot be a covariate"):
        fit(chain().assign(note=[f"text {row}" for row in range(600)]), covariates=["note"])


def test_weights_and_groups_may_be_names():
    table = chain().assign(w=1 + np.arange(600) % 3, site=np.arange(600) // 6)
    by_value = fit(table.drop(columns=["w", "site"]), table["w"], table["site"])
    assert fit(table, "w", "site").evidence_.equals(by_value.evidence_)


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_a_question_behind_a_filter_costs_no_rows_and_makes_no_edges(missing):
    table = independent(3000)
    smokes = table.sum(axis=1) > -0.5
    table = table.assign(
        smokes=np.where(smokes, "yes", "no"), packs=np.cos(table.index.to_series()).where(smokes)
    )
    model = fit(table, missing=missing)
    assert model.n_rows_ == 3000 and says(model, "'packs'", "'smokes'")


def test_a_pair_that_nobody_was_asked_has_no_test():
    table, first = chain(800, 7), np.arange(800) % 2 == 0
    model = fit(
        table.assign(x3=table["x3"].where(first), x4=table["x4"].where(~first)), missing="impute"
    )
    assert np.isnan(model.p_values_[3, 4]) and says(model, "'x3'", "'x4'", "No row has both")
    assert edge_set(model) <= {frozenset([f"x{n}", f"x{n + 1}"]) for n in (0, 1, 2, 4, 5)}


def test_a_total_is_named_despite_a_slip():
    random = np.random.default_rng(0)
    table = independent(534).assign(
        age=random.integers(25, 65, 534), school=random.integers(8, 19, 534)
    )
    table["work"] = table["age"] - table["school"] - 6
    table.loc[3, "work"] += 4
    assert says(fit(table), "'age'", "'school'", "'work'")


def test_levels_that_differ_by_a_full_stop_are_named():
    table = chain()
    assert says(fit(table.assign(x0=answers(table["x0"], ["low", "high", "high."]))), "'high.'")


def test_no_notice_runs_on():
    table = chain(100, 200).round().add_prefix("a rather long name of a question, number ")
    table.iloc[:10, :150] = np.nan
    notices = MixedGraphicalModel(0.5).fit(table).notices_
    assert len(notices) >= 2 and max(map(len, notices)) < 600


def test_a_long_name_is_drawn_whole():
    name = "When I walk home at night I do not feel safe in my own street"
    ax = fit(chain().rename(columns={"x0": name})).plot()
    assert name in [" ".join(text.get_text().split()) for text in ax.texts]


R_FILES = """
x <- c(1.5, 2.5, 4, 8)
save_column <- function(name, column) {
  table <- data.frame(x = x); table$y <- column; saveRDS(table, paste0(name, ".rds"))
}
save_column("labelled", structure(c(1, 2, 9, 1), labels = c(no = 1, yes = 2, refused = 9),
  na_values = 9, class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")))
bits <- readBin(writeBin(c(7L, 0L, 8L, 0L, 9L, 0L, 0L, 1L), raw()), "double", 4)
save_column("wide", structure(bits, class = "integer64"))
save_column("scaled", scale(c(1, 2, 3, 2), scale = FALSE))
saveRDS(list(data = matrix(c(x, 1, 0, 1, 1), 4), type = c("g", "c"),
  colnames = c("x", "y")), "list.rds")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_files_keep_what_they_declare(tmp_path):
    (tmp_path / "write.R").write_text(R_FILES)
    subprocess.run(["Rscript", "write.R"], cwd=tmp_path, check=True)
    labelled, wide, scaled, listed = (
        read_table(tmp_path / f"{name}.rds")["y"] for name in ("labelled", "wide", "scaled", "list")
    )
    assert labelled.dropna().tolist() == ["no", "yes", "no"] and labelled.isna()[2]
    assert wide.tolist() == [7, 8, 9, 2**32]
    assert scaled.tolist() == [-1, 0, 1, 0] and listed.tolist() == [1, 0, 1, 1]
