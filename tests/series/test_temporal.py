"""Temporal graphs: which rows have a lag, and which arrows are found."""

import numpy as np
import pandas as pd
import pytest
from conftest import edge_set
from scipy.stats import norm

import torchmgm
from torchmgm import MixedGraphicalModel, TableWarning, TemporalGraphicalModel
from torchmgm.series.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")

ROLES = {"subject": "who", "day": "day", "time": "beep"}
NAMES = [*"abcde"]


def diary(people=30, days=8, beeps=6, memory=0.4, seed=0):
    """a raises b a step later, and c and d share their surprises. People have their own means."""
    random = np.random.default_rng(seed)
    values = random.normal(size=(people, days, beeps + 20, 5))
    values[..., 3] += 0.6 * values[..., 2]
    for beep in range(1, beeps + 20):
        values[:, :, beep] += memory * values[:, :, beep - 1]
        values[:, :, beep, 1] += 0.35 * values[:, :, beep - 1, 0]
    values = values[:, :, 20:] + random.normal(size=(people, 1, 1, 1))
    values += random.normal(size=(people, 1, 1, 5))
    places = pd.MultiIndex.from_product(map(range, values.shape[:3]), names=[*ROLES.values()])
    return pd.DataFrame(values.reshape(-1, 5), places, NAMES).reset_index()


def one_series(steps=400, **design):
    return diary(1, 1, steps, **design)[NAMES]


def arrows(model):
    table = model.temporal_
    return {(s, t) for s, t in zip(table["source"], table["target"], strict=True) if s != t}


def fit(table, roles=ROLES, **arguments):
    return TemporalGraphicalModel(fdr=0.01, **arguments).fit(table, **roles)


@pytest.mark.parametrize("engine", ["tensor", "compiled"])
def test_the_arrow_the_self_loops_and_the_edge_are_found(engine):
    model = fit(diary(), estimator=MixedGraphicalModel(calibrate=True, engine=engine))
    assert arrows(model) == {("a", "b")} and len(model.temporal_) == 6
    assert edge_set(model.contemporaneous_) == {frozenset("cd")}
    assert model.between_.n_rows_ == 30 and model.n_rows_ == 30 * 8 * 5
    assert list(model.temporal_) == [
        "source",
        "target",
        "lag",
        *model.between_.evidence_.columns[2:],
    ]
    strengths = model.centrality()
    assert strengths["out_strength"]["a"] == strengths["in_strength"]["b"] == strengths.sum().mean()


def test_one_series_has_the_p_values_of_least_squares():
    table = one_series()
    model = fit(table, {}, detrend=False)
    past = np.column_stack([table[:-1], np.ones(len(table) - 1)])
    slopes, squares, *_ = np.linalg.lstsq(past, table[1:], rcond=None)
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(past.T @ past)), squares) / (len(past) - 6))
    t = (slopes / errors)[:5]
    found = model.temporal_.set_index(["source", "target"])["strength"]["a", "b"]
    assert found == pytest.approx(t[0, 1] / np.sqrt(t[0, 1] ** 2 + len(past) - 6), abs=0.01)

    weak = np.abs(t) < 3
    assert norm.isf(model.p_values_[0][weak] / 2) == pytest.approx(np.abs(t[weak]), abs=0.25)


def test_rows_may_come_in_any_order():
    table = diary()
    shuffled = fit(table.sample(frac=1, random_state=0))
    assert shuffled.p_values_ == pytest.approx(fit(table).p_values_, abs=1e-3)


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: t["day"] / 2,
        lambda t: 2 * np.sin(t["day"] / 1.5),
        lambda t: 4 * np.sin(t["beep"] / 2),
    ],
    ids=["trend", "curved trend", "time of day"],
)
def test_what_all_columns_share_makes_no_arrow(shape):
    table = diary()
    table[NAMES] = table[NAMES].add(shape(table), axis=0)
    model = fit(table)
    assert arrows(model) == {("a", "b")} and edge_set(model.contemporaneous_) == {frozenset("cd")}
    plain = fit(table, detrend=False)
    assert len(arrows(plain)) + len(plain.contemporaneous_.edges_) > 5


def test_subjects_own_trends_make_no_arrow():
    table = diary()
    table[NAMES] = table[NAMES].add(np.cos(table["who"]) * table["day"] / 2, axis=0)
    assert arrows(fit(table)) == {("a", "b")}


def test_few_waves_do_not_bias_the_slopes():
    model = fit(diary(1500, 1, 5))
    loops = model.temporal_.query("source == target")
    assert arrows(model) == {("a", "b")}
    assert len(loops) == 5 and (loops["sign"] == 1).all() and loops["strength"].min() > 0.25


def test_every_kind_of_column_has_arrows():
    table = diary(days=12)
    table["a"] = np.where(table["a"] > table.groupby("who")["a"].transform("mean"), "up", "down")
    table["b"] = pd.qcut(table["b"], 3, labels=False).map(dict(enumerate("xyz")))
    table["c"] = pd.qcut(table["c"], 5, labels=False)
    table["e"] = np.random.default_rng(0).poisson(np.exp(table["e"].clip(upper=3) / 2))
    model = fit(table, estimator=MixedGraphicalModel(calibrate=True, ordinal=["c"], counts=["e"]))
    assert arrows(model) == {("a", "b")} and edge_set(model.contemporaneous_) == {frozenset("cd")}
    forecast = model.forecast(table).dropna()
    assert set(forecast["b"]) == set("xyz") and set(forecast["c"]) <= set(range(5))


def test_a_second_lag_and_a_curved_one():
    table = one_series(800)
    table["e"] += (
        0.5 * table["c"].shift(2, fill_value=0)
        + 0.3 * (table["a"] - table["a"].mean()).shift(1, fill_value=0) ** 2
    )
    found = fit(table, {}, lags=2).temporal_.set_index(["source", "target", "lag"])
    assert found["sign"]["c", "e", 2] == 1 and ("c", "e", 1) not in found.index
    assert found.loc[("a", "e", 1), ["shape", "sign"]].tolist() == ["curved", 0]


def test_more_columns_than_rows_can_hold():
    table = pd.concat(
        [one_series(60, seed=seed).add_suffix(str(seed)) for seed in range(8)], axis=1
    )
    table["b0"] += table["a0"].shift(fill_value=table["a0"].mean())
    found = arrows(fit(table, {}))
    assert ("a0", "b0") in found and len(found) <= 2  # of 1,560


def test_a_column_that_is_constant_within_subjects_goes_between_them():
    table = diary(60, 3)
    table["age"] = table.groupby("who")["e"].transform("mean") + np.cos(table["who"]) / 2
    table.loc[table["beep"] + table["day"] > 0, "age"] = np.nan  # it was asked once
    model = fit(table)
    assert frozenset(["age", "e"]) in edge_set(model.between_)
    assert "age" not in model.contemporaneous_.nodes_ and model.n_rows_ == 60 * 3 * 5


def test_an_empty_row_is_a_gap_and_imputed_cells_keep_their_rows():
    table = diary()
    empty = table.copy()
    empty.loc[::7, NAMES] = np.nan
    with pytest.warns(TableWarning, match="rows have a lag"):
        model = fit(empty)
    assert model.n_rows_ == fit(empty.dropna()).n_rows_ < 0.8 * 30 * 8 * 5
    table.loc[::9, "b"] = np.nan
    model = fit(table, estimator=MixedGraphicalModel(calibrate=True, missing="impute"))
    assert model.n_rows_ == 30 * 8 * 5 and arrows(model) == {("a", "b")}


DAYS = pd.Series(pd.date_range("2023-11-20", periods=70).repeat(3))


@pytest.mark.parametrize(
    "day",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.day_of_year,
        *(DAYS.dt.strftime(form) for form in ("%d/%m/%y", "%m/%d/%Y", "%Y-%m-%d", "%d %b %Y")),
        DAYS.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_days_in_any_form(day):
    timeline = Timeline.of(210, None, day, pd.Series([1, 2, 3] * 70))
    assert timeline.elapsed.tolist() == np.arange(70).repeat(3).tolist()
    assert np.count_nonzero(timeline.previous >= 0) == 140
    daily = Timeline.of(70, None, day[::3], None)
    assert daily.previous.tolist() == list(range(-1, 69))


@pytest.mark.parametrize("form", [None, "%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M:%S+01:00"])
def test_uneven_timestamps_skip_nights_and_missed_beeps(form):
    minutes = np.tile([540, 660, 780], 70) + np.random.default_rng(0).integers(-20, 20, 210)
    stamps = (DAYS + pd.to_timedelta(minutes, "min")).drop(1)
    timeline = Timeline.of(209, None, None, stamps.dt.strftime(form) if form else stamps)
    assert np.count_nonzero(timeline.previous >= 0) == 138 and "uneven" in timeline.notices[-1]


def test_a_sensor_runs_through_midnight():
    hours = pd.Series(pd.date_range("2024-01-01", periods=100, freq="h"))
    assert Timeline.of(100, None, None, hours).previous.tolist() == list(range(-1, 99))


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (
            lambda t: pd.concat([t, t[8:9].assign(extra=1)]),
            ROLES,
            "Rows 9 and 1441 .* who 0, day 1, beep 2",
        ),
        (lambda t: t, {"time": "beep"}, "--subject"),
        (lambda t: t.assign(day="soon"), ROLES, "'soon' in row 1"),
        (lambda t: t[t["beep"] % 2 == 0].assign(day=range(720)), ROLES, "Too few rows"),
        (lambda t: t, {"subject": "whom"}, "Did you mean 'who'"),
    ],
)
def test_bad_times(change, roles, message):
    with pytest.raises(ValueError, match=message):
        fit(change(diary()), roles)


def test_forecasts_use_only_the_past_and_beat_the_mean_and_the_last_value():
    table = diary()
    model = fit(table[table["day"] < 6])
    forecast, late = model.forecast(table), (table["day"] >= 6) & (table["beep"] > 0)
    assert forecast.notna().all(axis=1).equals(table["beep"] > 0)
    values = table[NAMES]
    error, *others = (
        ((guess - values)[late] ** 2).mean() for guess in (forecast, values.mean(), values.shift())
    )
    assert all((error < other).all() for other in others)
    table.loc[21:, NAMES] = np.nan
    assert model.forecast(table)[:22].equals(forecast[:22])


def test_it_is_saved_exported_and_drawn(tmp_path):
    table = diary().rename(columns={"a": "<b>a"})
    model = fit(table)
    names = {path.name for path in model.export(tmp_path)}
    assert {"temporal.csv", "contemporaneous.csv", "between.csv", "graph.png"} <= names
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<polygon") == len(model.temporal_) and "<b>a" not in page
    loaded = torchmgm.load(tmp_path / "model.mgm")
    assert loaded.temporal_.equals(model.temporal_)
    assert loaded.forecast(table).equals(model.forecast(table))
    assert loaded.between_.evidence_.equals(model.between_.evidence_)
    first, second, _ = (ax.collections[-1].get_offsets() for ax in model.plot())
    assert np.array_equal(first, second)


def test_ordinary_fits_notice_rows_in_time_but_not_sorted_rows():
    def noticed(table):
        return any("torchmgm temporal" in n for n in MixedGraphicalModel().fit(table).notices_)

    assert noticed(one_series(memory=0.7))
    random = np.random.default_rng(0)
    key = random.normal(size=600)
    table = pd.DataFrame(random.normal(size=(600, 3)) / 3 + np.c_[key, key**2, np.sin(2 * key)])
    table = table.add_prefix("x").assign(key=key, site=random.choice([*"uvw"], 600))
    table[["x0", "x1"]] += 2 * (table[["site"]].to_numpy() == "v")
    assert not any(noticed(table.sort_values(by)) for by in ("key", "site", ["site", "key"], "x1"))


def test_a_table_in_nested_blocks_gets_no_notice_of_time():
    places = pd.MultiIndex.from_product([[*"abc"], range(3), [*"uv"], range(20)])
    table = places.to_frame(index=False, name=["kind", "year", "site", "x"])
    table["x"] = np.random.default_rng(0).normal(size=len(table)) + 2 * table["year"]
    table["site"] = table["site"].where(table["kind"] == "a", "u")
    assert not any("temporal" in notice for notice in MixedGraphicalModel().fit(table).notices_)
