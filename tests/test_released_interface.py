"""What each release's signatures and flags promised.

Lines may be added here, and none may be changed or removed.
"""

import inspect
import io
from operator import attrgetter

import pandas as pd
import pytest
from conftest import mixed_table

import torchmgm
from torchmgm import cli
from torchmgm.cli.arguments import build_parser

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")

FIT = "self, X, sample_weight=None, groups=None"
SIGNATURES = {
    "MixedGraphicalModel": (
        "rho=0.1, kappa=0.1, penalty='weighted', interactions=True, rule='max', "
        "calibrate=False, standardize=True, discrete=None, continuous=None, missing='drop', "
        "tol=0.0001, device='auto', dtype=torch.float32, *, transform=None, max_iter=300, "
        "verbose='auto'"
    ),
    "MixedGraphicalModel.fit": ("self, X, sample_weight=None"),
    "MixedGraphicalModel.path": ("self, X, rhos=None, sample_weight=None"),
    "MixedGraphicalModel.plot": ("self, ax=None, groups=None, labels='auto', positions=None"),
    "MixedGraphicalModel.layout": ("self"),
    "MixedGraphicalModel.to_networkx": ("self"),
    "MixedGraphicalModel.save": ("self, path"),
    "MixedGraphicalModel.export": ("self, folder, title='Mixed graphical model'"),
    "MixedGraphicalModel.predict": ("self, X, target=None"),
    "MixedGraphicalModel.predict_proba": ("self, X, target"),
    "MixedGraphicalModel.score": ("self, X, sample_weight=None"),
    "MixedGraphicalModel.predictability": (
        "self, X, sample_weight=None, groups=None, folds='auto'"
    ),
    "MixedGraphicalModel.partial_correlations": ("self, at=None"),
    "MixedGraphicalModel.sample": ("self, n, random_state=0, method='auto', sweeps=300"),
    "TunedMixedGraphicalModel": (
        "estimator=None, random_state=0, *, criterion='lfdr', rhos=None, level=0.8, "
        "gamma=0.25, folds=10, instability=0.05, n_jobs=None"
    ),
    "TunedMixedGraphicalModel.fit": FIT,
    "TunedMixedGraphicalModel.plot_criterion": ("self, ax=None"),
    "StabilitySelection": (
        "estimator=None, rhos=None, kappas=None, n_subsamples=100, threshold=None, "
        "max_false_edges=1.0, random_state=0, n_jobs=None, checkpoint=None, *, "
        "edge_budget=None, assumption='unimodal', chunk_size=None"
    ),
    "StabilitySelection.fit": FIT,
    "StabilitySelection.set_threshold": ("self, threshold"),
    "StabilitySelection.plot_paths": ("self, ax=None, top=8"),
    "EdgeBootstrap": (
        "estimator=None, n_resamples=200, level=0.95, random_state=0, n_jobs=None, *, "
        "chunk_size=None"
    ),
    "EdgeBootstrap.fit": FIT,
    "EdgeBootstrap.plot": ("self, ax=None, top=30"),
    "RegularizationPath.edges": ("self, step"),
    "RegularizationPath.parameters": ("self, step"),
    "RegularizationPath.plot": ("self, ax=None, top=8"),
    "read_table": (
        "source, *, sheet=None, sep=None, decimal=None, encoding=None, header=None, "
        "skip_rows=None, na_values=()"
    ),
    "inspect_table": ("X, discrete=None, continuous=None"),
    "load": ("path"),
    "group_lasso_path": (
        "X, y, groups, rhos, *, exact=True, weights=None, loss='squared', tol=0.0001, "
        "max_iter=300, device='auto', dtype=torch.float32"
    ),
    "simulate.random_graph": (
        "n_discrete, n_continuous, n_edges, *, max_degree=None, cliques=(), random_state=0"
    ),
    "simulate.random_model": (
        "adjacency, levels, *, lambda_size=1.0, eta_size=1.0, phi_size=2.0, "
        "interactions=True, mixed_signs=False, random_state=0"
    ),
    "simulate.SimulatedModel.sample": ("self, n, random_state=0, method='auto', sweeps=300"),
    "CentralityStability": (
        "estimator=None, n_resamples=1000, *, communities=None, random_state=0, n_jobs=None, "
        "checkpoint=None, chunk_size=None"
    ),
    "CentralityStability.fit": "self, X, y=None, *, sample_weight=None, groups=None",
    "NetworkComparison.fit": "self, X, by, *, paired=None, sample_weight=None, groups=None",
    "centrality": "weights, communities=None",
    "metrics.rates": ("truth, estimate"),
    "metrics.roc": ("truth, path"),
    "metrics.mean_tpr": ("curve, scope='edges', max_fpr=0.1"),
}

RESAMPLING = "random_state=0, n_jobs=None, checkpoint=None, chunk_size=None, communities=None"
SIGNATURES_OF_0_3 = {
    "MixedGraphicalModel": (
        f"{SIGNATURES['MixedGraphicalModel']}, frequency_weights=False, engine='auto', "
        "ordinal=None, counts=None, covariates=None, forbidden=None"
    ),
    "MixedGraphicalModel.plot": f"{SIGNATURES['MixedGraphicalModel.plot']}, *, rings=True",
    "MixedGraphicalModel.export": (
        f"{SIGNATURES['MixedGraphicalModel.export']}, *, communities=None"
    ),
    "MixedGraphicalModel.communities": "self, random_state=0",
    "MixedGraphicalModel.centrality": "self, communities=None",
    "MixedGraphicalModel.methods": "self",
    "TunedMixedGraphicalModel": (
        f"{SIGNATURES['TunedMixedGraphicalModel']}, fdr=None, ranks=True, curves=True, "
        "moderators=None"
    ),
    "TunedMixedGraphicalModel.evidence_at": "self, fdr",
    "TunedMixedGraphicalModel.plot_edge": "self, X, source, target, ax=None",
    "EdgeBootstrap": (
        f"{SIGNATURES['EdgeBootstrap']}, measure='auto', checkpoint=None, communities=None"
    ),
    "EdgeBootstrap.edge_difference": "self, edge, other",
    "EdgeBootstrap.centrality_difference": "self, node, other, measure='strength'",
    "EdgeBootstrap.plot_centrality": "self, axes=None",
    "EdgeBootstrap.export": "self, folder, title='Bootstrap'",
    "CentralityStability.plot": "self, ax=None",
    "CentralityStability.plot_centrality": "self, axes=None",
    "CentralityStability.export": "self, folder, title='Centrality'",
    "NetworkComparison": f"estimator=None, n_permutations='auto', *, {RESAMPLING}",
    "NetworkComparison.plot": "self, axes=None",
    "NetworkComparison.export": "self, folder, title='Comparison'",
    "TemporalGraphicalModel": "estimator=None, lags=1, *, fdr=None, detrend=True, random_state=0",
    "TemporalGraphicalModel.fit": "self, X, y=None, *, subject=None, day=None, time=None",
    "TemporalGraphicalModel.forecast": "self, X",
    "TemporalGraphicalModel.centrality": "self",
    "TemporalGraphicalModel.plot": "self, axes=None",
    "TemporalGraphicalModel.export": "self, folder, title='Temporal network'",
    "VaryingGraphicalModel": "estimator=None, n_points=20, *, bandwidth='auto', random_state=0",
    "VaryingGraphicalModel.fit": "self, X, along, *, sample_weight=None, groups=None",
    "VaryingGraphicalModel.edges_at": "self, point",
    "VaryingGraphicalModel.plot": "self, ax=None",
    "VaryingGraphicalModel.export": "self, folder, title='Varying network'",
    "read_table": f"{SIGNATURES['read_table']}, header_rows=None, transpose=False, max_size=None",
    "inspect_table": (
        f"{SIGNATURES['inspect_table']}, *, ordinal=None, counts=None, covariates=None, groups=None"
    ),
}


@pytest.mark.parametrize(("name", "promised"), [*SIGNATURES.items(), *SIGNATURES_OF_0_3.items()])
def test_arguments_keep_their_order_and_defaults_and_new_ones_are_keywords(name, promised):
    now = inspect.signature(attrgetter(name)(torchmgm)).parameters.values()
    positional, _, keywords = promised.partition(", *, ")

    def spelled(kind):
        return [str(p.replace(annotation=p.empty)) for p in now if p.kind == kind]

    assert spelled(inspect.Parameter.POSITIONAL_OR_KEYWORD) == positional.split(", ")
    present = spelled(inspect.Parameter.KEYWORD_ONLY)
    assert set(filter(None, keywords.split(", "))) <= set(present)
    assert all("=" in keyword for keyword in present)


GRAPH = """nodes_ adjacency_ edge_weights_ edges_ levels_ n_rows_ notices_
    plot layout to_networkx save export"""
MODEL = f"""{GRAPH} interactions_ objective_ violation_ converged_ predict predict_proba score
    predictability partial_correlations sample parameters_.lambda0 parameters_.lambda_
    parameters_.eta0 parameters_.eta parameters_.phi0 parameters_.phi"""
ATTRIBUTES = {
    "MixedGraphicalModel": MODEL,
    "TunedMixedGraphicalModel": f"{MODEL} rho_ curve_ z_scores_ z_threshold_",
    "StabilitySelection": f"""{GRAPH} frequencies_ grid_frequencies_ rhos_ kappas_ subsamples_
        threshold_ edge_budget_ false_edge_bound_ degenerate_ violation_""",
    "EdgeBootstrap": "nodes_ intervals_ lower_ upper_ frequencies_ notices_",
}
EDGES = ["source", "target", "kind", "weight", "sign"]


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_and_their_columns(table, name):
    fitted = getattr(torchmgm, name)().fit(table)
    assert all(value is not None for value in attrgetter(*ATTRIBUTES[name].split())(fitted))
    if name == "EdgeBootstrap":
        assert list(fitted.intervals_) == [*EDGES, "lower", "upper", "frequency"]
    else:
        assert list(fitted.edges_) == EDGES + ["frequency"] * (name == "StabilitySelection")


def test_a_path_and_the_other_names(table):
    path = torchmgm.MixedGraphicalModel().path(table, [0.2])
    names = "rhos nodes adjacency edge_weights n_edges objective violation converged notices"
    assert all(hasattr(path, name) for name in names.split()) and list(path.edges(0)) == EDGES
    assert isinstance(path.parameters(0), torchmgm.Parameters)
    assert issubclass(torchmgm.TableWarning, UserWarning)
    assert list(torchmgm.inspect_table(table)) == ["column", "kind", "missing", "detail"]


TABLE_FLAGS = """--columns A,B|--exclude A|--discrete A|--continuous A|--weights A|--groups A
    |--sheet 1|--sep tab|--decimal ,|--encoding utf-8|--header|--no-header|--skip-rows 1|--na 99"""
MODEL_FLAGS = f"""{TABLE_FLAGS}|--kappa 1|--penalty weighted|--penalty lasso|--penalty group
    |--rule max|--rule min|--no-interactions|--no-standardize|--transform nonparanormal
    |--missing drop|--missing impute|--calibrate|--no-calibrate|--device cpu|--float64|--tol 1e-5
    |--max-iter 9|--seed 1|--jobs 2|--quiet|--out folder"""
FLAGS = {
    "inspect": TABLE_FLAGS,
    "fit": f"""{MODEL_FLAGS}|--rho 0.1|--criterion lfdr|--criterion ebic|--criterion cv
        |--criterion stars""",
    "stability": f"""{MODEL_FLAGS}|--max-false-edges 2|--threshold 0.9|--subsamples 10
        |--rhos 0.2,0.1|--kappas 1,2|--checkpoint file""",
}
RUN_FLAGS_OF_0_2 = """--ordinal A|--counts A|--covariates A|--frequency-weights|--header-rows 2
    |--transpose|--max-size 2|--forbidden A,B|--engine tensor"""
FLAGS["fit"] += f"|{RUN_FLAGS_OF_0_2}|--fdr 0.1|--no-ranks"
FLAGS["stability"] += f"|{RUN_FLAGS_OF_0_2}"
FLAGS["centrality"] = f"{FLAGS['fit']}|--resamples 10|--checkpoint file"
FLAGS["compare"] = "|".join(
    f"{flag} --by A"
    for flag in f"{FLAGS['fit']}|--paired A|--permutations 9|--checkpoint f".split("|")
)
TESTS_OF_0_3 = "--no-curves|--moderators A"
FLAGS["fit"] += f"|{TESTS_OF_0_3}|--communities mood=A"
FLAGS["stability"] += "|--communities mood=A"
FLAGS["centrality"] += f"|{TESTS_OF_0_3}|--communities mood=A"
FLAGS["compare"] += "|--no-curves --by A|--moderators A --by A|--communities mood=A --by A"
FLAGS["bootstrap"] = f"{FLAGS['centrality']}|--level 0.9"
ALONG_FLAGS = f"{MODEL_FLAGS}|{RUN_FLAGS_OF_0_2}|{TESTS_OF_0_3}|--fdr 0.1|--no-ranks".split("|")
FLAGS["varying"] = "|".join(
    f"{flag} --along A" for flag in [*ALONG_FLAGS, "--points 5", "--bandwidth 2"]
)
FLAGS["temporal"] = "|".join(
    [flag for flag in ALONG_FLAGS if "weights" not in flag and "groups" not in flag]
    + ["--subject A", "--day A", "--time A", "--lags 2", "--no-detrend"]
)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    for flag in FLAGS[command].split("|"):
        assert build_parser().parse_args([command, "table.csv", *flag.split()]).command == command


@pytest.mark.parametrize(
    ("command", "columns"),
    [("fit", EDGES), ("fit --rho 0.2", EDGES), ("stability --subsamples 8", [*EDGES, "frequency"])],
)
def test_the_columns_of_piped_output_and_of_edges_csv(command, columns, tmp_path, capsys):
    mixed_table().to_csv(path := tmp_path / "table.csv", index=False)
    assert cli.main([*command.split(), str(path), "--out", str(tmp_path)]) == 0
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out))) == columns
    assert list(pd.read_csv(tmp_path / "edges.csv")) == columns


EVIDENCE = "source target kind strength sign level p_value q_value shape stand_ins"
INDICES = """strength expected_influence closeness betweenness bridge_strength
    bridge_expected_influence"""
PIPED_BY_0_3 = {
    "fit --fdr 0.1": EVIDENCE,
    "bootstrap --resamples 4": "source target kind strength sign lower upper frequency",
    "centrality --resamples 10": f"node {INDICES} community community_stability",
    "compare --by ill --permutations 3": "source target difference p_value q_value",
    "temporal": EVIDENCE.replace("kind", "lag kind"),
    "varying --along d --points 3": "source target p_value q_value",
}


@pytest.mark.parametrize("command", PIPED_BY_0_3)
def test_other_piped_tables_gain_columns_only_at_their_end(command, tmp_path, capsys):
    mixed_table().to_csv(path := tmp_path / "table.csv", index=False)
    assert cli.main([*command.split(), str(path)]) == 0
    promised = PIPED_BY_0_3[command].split()
    assert list(pd.read_csv(io.StringIO(capsys.readouterr().out)))[: len(promised)] == promised
