"""Graphs that vary along a number."""

import numpy as np
import pandas as pd
import pytest

import torchmgm
from torchmgm import MixedGraphicalModel, TableWarning, VaryingGraphicalModel


def aging(rows=2000, seed=0):
    """a–b goes from −0.5 to 0.5, c–d stays at 0.5, and every mean drifts."""
    random = np.random.default_rng(seed)
    age, values = random.random(rows), random.normal(size=(5, rows))
    for node, r in ((1, age - 0.5), (3, 0.5)):
        values[node] = r * values[node - 1] + np.sqrt(1 - r * r) * values[node]
    return pd.DataFrame((values + 2 * np.sin(4 * age)).T, columns=[*"abcde"]).assign(age=60 * age)


def changing(model):
    found = model.changes_[model.changes_["q_value"] <= 0.05]
    return list(zip(found["source"], found["target"], strict=True))


@pytest.mark.parametrize("engine", ["tensor", "compiled"])
def test_the_strengths_follow_the_truth_and_drift_makes_no_edge(engine):
    inner = MixedGraphicalModel(calibrate=True, engine=engine)
    model = VaryingGraphicalModel(inner).fit(aging().sort_values("age"), "age")
    assert changing(model) == [("a", "b")] and len(model.changes_) == 10 and not model.notices_
    assert model.signed_strengths_[:, 0, 1] == pytest.approx(model.points_ / 60 - 0.5, abs=0.15)
    assert model.signed_strengths_[:, 2, 3] == pytest.approx(0.5, abs=0.08)
    assert np.abs(model.signed_strengths_[:, 4]).max() < 0.15


def test_a_changing_spread_or_a_curve_is_no_changing_edge():
    table = aging()
    table["d"] *= 1 + table["age"] / 20
    assert changing(VaryingGraphicalModel().fit(table, "age")) == [("a", "b")]
    table = aging()
    table["e"] += table["c"] ** 2 / 2
    assert changing(VaryingGraphicalModel().fit(table, "age")) == [("a", "b")]


def test_discrete_columns_dates_weights_and_groups():
    table = aging(3000)
    table["a"] = np.where(table["a"] > 2 * np.sin(table["age"] / 15), "yes", "no")
    table["e"] = pd.qcut(table["e"], 3, labels=[*"xyz"])
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.pop("age").round(), "D")
    table = table.assign(weight=1 + table.index % 2, school=table.index // 5)
    table.loc[0, "date"] = pd.NaT
    with pytest.warns(TableWarning, match="1 row with no date"):
        model = VaryingGraphicalModel(n_points=3).fit(
            table, "date", sample_weight="weight", groups="school"
        )
    assert changing(model) == [("a", "b")]
    assert model.points_.astype("datetime64[D]").astype(str).tolist() == [
        "2020-01-01",
        "2020-01-31",
        "2020-03-01",
    ]


def test_a_sharper_change_gets_a_narrower_bandwidth():
    smooth = aging()
    sharp = smooth.assign(e=smooth["e"] + 2 * np.sign(smooth["age"] - 30) * smooth["c"])
    wide, narrow = (VaryingGraphicalModel().fit(t, "age").bandwidth_ for t in (smooth, sharp))
    assert narrow < wide / 2
    assert VaryingGraphicalModel(bandwidth=7).fit(smooth, "age").bandwidth_ == 7


def test_it_is_saved_and_drawn(tmp_path):
    model = VaryingGraphicalModel().fit(aging(), "age")
    model.export(tmp_path)
    loaded = torchmgm.load(tmp_path / "model.mgm")
    assert loaded.changes_.equals(model.changes_) and loaded.methods() == model.methods()
    assert np.array_equal(loaded.plot().lines[1].get_ydata(), model.signed_strengths_[:, 0, 1])


@pytest.mark.parametrize(("along", "message"), [("one", "one value"), ("word", "'x' in row 1")])
def test_bad_columns(along, message):
    table = aging(100).assign(**{along: {"one": 1, "word": "x"}[along]})
    with pytest.raises(ValueError, match=message):
        VaryingGraphicalModel().fit(table, along)
