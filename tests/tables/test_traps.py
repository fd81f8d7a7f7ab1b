"""Each trap is named with a flag that mends it, and ordinary tables get no alarm."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from torchmgm import MixedGraphicalModel, TableWarning, cli, inspect_table, read_table


def alarms(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        inspect_table(table, **options)
    return [str(warning.message) for warning in caught]


@pytest.fixture
def items():
    random = np.random.default_rng(0)
    latent = random.normal(size=(300, 1)) + random.normal(size=(300, 6))
    table = pd.DataFrame(np.digitize(latent, [-1.5, -0.5, 0.5, 1.5]) + 1).add_prefix("q")
    return table.assign(
        age=random.integers(18, 80, 300),
        kg=random.normal(75, 12, 300).round(1),
        town=random.choice(["Ayr", "Ely", "Rye"], 300),
    )


def coded(table, column, *codes):
    cells = table[column].to_numpy(float, copy=True)
    cells[: 3 * len(codes) + 3] = np.resize(codes, 3 * len(codes) + 3)
    return table.assign(**{column: cells})


TRAPS = {
    "99 in 'q1'.*--na 99 ": lambda t: coded(t, "q1", 99).drop(columns="kg"),
    "9 in 'q1'.*--na 9 ": lambda t: coded(t, "q1", 9),
    "-9 in 'q2'.*--na -9 ": lambda t: coded(t, "q2", -9),
    "-1 in 'age'": lambda t: coded(t, "age", -1),
    "-999 in 'kg'": lambda t: coded(t, "kg", -999),
    "97 in 'q3'.*98.*99": lambda t: coded(t, "q3", 97, 98, 99),
    "-9 in 'q3'.*99 in 'q3'": lambda t: coded(t, "q3", -9, 99),
    "99 in 'age'.*--na age=99 ": lambda t: coded(t, "age", 99).assign(
        kg=t["kg"].mask(t.index == 50, 99)
    ),
    "751 in row 8 of 'kg'": lambda t: t.assign(kg=t["kg"].mask(t.index == 7, 751)),
    "'total' is a total.*'q0', 'q1', 'q2', 'q3', 'q4'\\.": lambda t: t.assign(
        total=t.iloc[:, :5].sum(axis=1)
    ),
    "'mean' is a total": lambda t: t.assign(mean=t.iloc[:, :6].mean(axis=1).round(1)),
    "'lb' is a copy of 'kg'|'kg' is a copy of 'lb'": lambda t: t.assign(
        lb=(t["kg"] * 2.2046).round()
    ),
    "'log kg' is 'kg' on another scale": lambda t: t.assign(**{"log kg": np.log(t["kg"] - 30)}),
    "'r' is a copy of 'q0'": lambda t: t.assign(r=6 - t["q0"]),
    "'code' recodes 'town'": lambda t: t.assign(code=t["town"].map({"Ayr": 2, "Ely": 3, "Rye": 1})),
    "'Ely' is a total.*'Ayr', 'Rye'": lambda t: t.join(pd.get_dummies(t.pop("town"), dtype=int)),
    "'person_id' looks like an identifier.*--groups person_id": lambda t: t.assign(
        person_id=t.index // 5 + 7
    ),
    "'ID' looks like an identifier": lambda t: t.assign(ID=[f"p{n % 150}" for n in t.index]),
}


@pytest.mark.parametrize("message", TRAPS)
def test_a_trap_is_named_everywhere_and_its_advice_mends_it(items, message, tmp_path, capsys):
    table = TRAPS[message](items)
    (notice,) = alarms(table)
    assert re.search(message, notice)
    with pytest.warns(TableWarning):
        model = MixedGraphicalModel(0.5).fit(table)
    assert notice in model.notices_ and model.n_rows_ == 300
    table.to_csv(path := tmp_path / "table.csv", index=False)
    flags = re.search(r"add (--.*?)( \(\w+=\))?\.$", notice)[1]
    assert cli.main(["inspect", str(path), *shlex.split(flags)]) == 0
    assert "Notice" not in capsys.readouterr().err


@pytest.mark.parametrize("gaps", [0, 0.01])
def test_a_total_is_found_among_more_columns_than_rows(gaps):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(100, 150))).add_prefix("x")
    table["total"] = table[["x3", "x40", "x99"]].sum(axis=1)
    (notice,) = alarms(table.mask(random.random(table.shape) < gaps))
    assert "'total' is a total or weighted sum of 'x3', 'x40', 'x99'." in notice


@pytest.mark.parametrize("form", ["plain", "with names", "triangle", "covariance"])
def test_a_correlation_matrix_is_named(items, form):
    matrix = getattr(items.drop(columns="town"), "cov" if form == "covariance" else "corr")().round(
        3
    )
    matrix = matrix.where(np.tri(8, dtype=bool)) if form == "triangle" else matrix
    (notice,) = alarms(matrix.reset_index() if form == "with names" else matrix)
    assert "matrix of 8 variables" in notice
    if form == "triangle":
        with pytest.raises(ValueError, match="correlation matrix"):
            MixedGraphicalModel(continuous=list(matrix)).fit(matrix)


@pytest.mark.parametrize("corner", ["gene", "Unnamed: 0"])
def test_variables_in_rows_get_a_hint(corner):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.poisson(random.lognormal(4, 1.5, (18, 1)), (18, 6))).add_prefix("S")
    table.insert(0, corner, [f"G{n}" for n in range(18)])
    assert "--transpose" in alarms(table)[0]


ORDINARY = {
    "more columns than rows": lambda random: random.normal(size=(25, 300)),
    "as many columns as rows": lambda random: random.normal(size=(60, 60)),
    "wide ratings": lambda random: random.integers(1, 6, (30, 200)),
    "rare flags": lambda random: random.random((60, 200)) < 0.04,
    "lognormal": lambda random: random.lognormal(0, 1, (300, 20)),
    "counts": lambda random: random.poisson(np.linspace(0.3, 6, 20), (300, 20)),
    "mostly zero": lambda random: (
        random.gamma(2, size=(300, 20)) * (random.random((300, 20)) < 0.1)
    ),
    "scales to 9 and to 100": lambda random: random.integers(
        [-3, -1, 0, 1, 0], [4, 2, 10, 10, 100], (200, 5)
    ),
    "close, but not determined": lambda random: (
        random.normal(size=(300, 1)) + random.normal(0, 0.1, (300, 8))
    ),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_tables_get_no_alarm(kind):
    assert not [a for seed in range(5) for a in alarms(ORDINARY[kind](np.random.default_rng(seed)))]


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_the_public_tables_get_only_their_true_alarms(shared):
    files = (file for file in (shared / "data").glob("*.*") if file.suffix != ".md")
    found = {
        file.name: re.findall(r"--\w+ [\w-]+", " ".join(alarms(read_table(file)))) for file in files
    }
    assert {name: flags for name, flags in found.items() if flags} == {
        "Wage.csv": ["--exclude wage"],
        "adult.data.gz": ["--exclude education-num"],
        "electric.sav": ["--exclude CHD"],  # whether FIRSTCHD is anything but "NO CHD"
    }


@pytest.mark.parametrize("kind", ["numbers", "ratings", "flags"])
@pytest.mark.parametrize("copies", [150, 20])
def test_rows_that_were_pasted_twice(kind, copies):
    values = np.random.default_rng(0).normal(size=(150, 25))
    cells = {"numbers": values, "ratings": np.digitize(values, [-1, 0, 1]), "flags": values > 0}
    table = pd.DataFrame(cells[kind]).add_prefix("x")
    twice = pd.concat([table, table[:copies]], ignore_index=True)
    (notice,) = alarms(twice.assign(id=range(len(twice))))
    assert f"{copies} of {len(twice)} rows duplicate" in notice and "row 151 does row 1" in notice


@pytest.mark.parametrize(("columns", "flips"), [(4, 0.5), (12, 0.2), (30, 0.03)])
def test_rows_that_repeat_by_nature_get_no_alarm(columns, flips):
    chain = (np.random.default_rng(0).random((3000, columns)) < flips).cumsum(1) % 2
    assert pd.DataFrame(chain).duplicated().mean() > 0.4 and not alarms(chain)


def test_a_few_people_who_tick_everything_are_named():
    ticks = np.random.default_rng(0).random((300, 20)) < 0.05
    assert not alarms(ticks)
    ticks[[4, 77]] = True
    (notice,) = alarms(ticks)
    assert "2 rows (5, 78)" in notice


def test_severe_cases_on_a_continuum_get_no_alarm():
    random = np.random.default_rng(0)
    assert not alarms(random.normal(size=(400, 1)) + 0.7 * random.normal(size=(400, 20)) > 1.8)


@pytest.mark.parametrize("engine", ["tensor", "compiled"])
def test_covariates_that_others_determine(engine):
    random = np.random.default_rng(0)
    arm = random.integers(0, 6, 7000)
    table = pd.DataFrame(random.normal(size=(7000, 4)) + arm[:, None], columns=[*"abcd"])
    table["b"] += table["a"]
    dummies = pd.get_dummies(arm, prefix="arm")
    regions = {"region": np.array([*"nnnsss"])[arm], "site": np.array([*"uvwxyz"])[arm]}
    crossed = {"one": np.array([*"ppqqrs"])[arm], "other": np.array([*"tututv"])[arm]}
    for covariates, dropped in ((dummies, "arm_5"), (regions, "region"), (crossed, None)):
        model = MixedGraphicalModel(0.2, covariates=list(covariates), engine=engine)
        model.fit(table.assign(**covariates))
        told = [notice for notice in model.notices_ if "from the covariates" in notice]
        assert [dropped in notice for notice in told] == [True] * bool(dropped)
        assert model.converged_.all() and model.edges_.iloc[0, :2].tolist() == ["a", "b"]
