"""Run by test_devices.py in a process of its own, on the simulated device."""

import gc
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torchgen
from conftest import mixed_table, prepared
from simulated_device import DEVICE, aten, counts
from sklearn import datasets

from torchmgm import (
    CentralityStability,
    DeviceError,
    EdgeBootstrap,
    MixedGraphicalModel,
    StabilitySelection,
    TemporalGraphicalModel,
    TunedMixedGraphicalModel,
    VaryingGraphicalModel,
    cli,
    load,
)
from torchmgm.model.factors import Factors
from torchmgm.model.problems.memory import predict_memory
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.simulate import random_graph, random_model
from torchmgm.solver import assemble, hardware, memory, path
from torchmgm.solver.cholesky import inverse
from torchmgm.solver.group import descent
from torchmgm.solver.l1 import working_sets
from torchmgm.solver.refit import Tolerance, newton
from torchmgm.solver.smooth.gram import Submatrices


@pytest.fixture(autouse=True)
def like_apple(monkeypatch):
    counts.forbid_float64, counts.capacity, counts.faults = True, 8 << 30, {}
    on_host = memory._unallocated
    monkeypatch.setattr(
        memory,
        "_unallocated",
        lambda d: on_host(d) if d.type == "cpu" else counts.capacity - counts.held,
    )


def on_both(make, table, **settings):
    before = counts.launches
    fits = [
        make(MixedGraphicalModel(device=device, **settings)).fit(table)
        for device in ("cpu", DEVICE)
    ]
    assert counts.launches > before + 100
    return fits


def test_the_device_catches_mistakes():
    on_device = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="mixes"):
        on_device + torch.ones(3)
    with pytest.raises(TypeError, match="float64"):
        on_device.double()
    before = counts.syncs
    bool(on_device.any()), on_device.nonzero(), on_device[on_device > 0], on_device.tolist()
    assert counts.syncs == before + 4


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"penalty": "group"},
        {"calibrate": True, "rule": "min"},
        {"interactions": False},
        {"dtype": torch.float64},
    ],
)
def test_a_fit_gives_the_graph_of_the_cpu(settings):
    counts.forbid_float64 = "dtype" not in settings
    cpu, device = on_both(lambda model: model, mixed_table(), rho=0.15, **settings)
    assert np.array_equal(cpu.adjacency_, device.adjacency_)
    assert device.objective_ == pytest.approx(cpu.objective_, abs=1e-5)


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_a_path_in_lanes_on_unbuilt_products(penalty, monkeypatch):
    monkeypatch.setattr(assemble, "_worth_building", lambda *_: False)
    counts.forbid_float64, rhos = True, np.geomspace(0.8, 0.2, 12)
    models = (MixedGraphicalModel(penalty=penalty, device=d) for d in ("cpu", DEVICE))
    cpu, device = (model.path(mixed_table(), rhos) for model in models)
    assert device.objective == pytest.approx(cpu.objective, abs=1e-5)


def test_float64_on_a_device_without_it_is_a_clear_error():
    with pytest.raises(ValueError, match="cannot be used with torch.float64"):
        MixedGraphicalModel(device=DEVICE, dtype=torch.float64).fit(mixed_table())


def test_the_default_grid_of_the_group_penalty():
    from torchmgm.model.problems.regressions import NodeRegressions

    models = (MixedGraphicalModel(penalty="group", kappa=5, device=d) for d in ("cpu", DEVICE))
    cpu, device = (NodeRegressions(*prepared(m, mixed_table())).walk().entry() for m in models)
    assert device == pytest.approx(cpu)


def test_tuning():
    cpu, device = on_both(
        lambda m: TunedMixedGraphicalModel(m, rhos=[0.5, 0.2, 0.1]), mixed_table(), calibrate=True
    )
    assert np.array_equal(cpu.adjacency_, device.adjacency_)


@pytest.mark.parametrize("threshold", [None, 0.8])
def test_stability_selection(threshold, tmp_path):
    def make(model):
        return StabilitySelection(
            model, [0.6, 0.3, 0.2], [0.5, 1], n_subsamples=6, threshold=threshold
        )

    cpu, device = on_both(make, mixed_table())
    assert np.array_equal(cpu.subsamples_, device.subsamples_)
    assert np.array_equal(cpu.grid_frequencies_, device.grid_frequencies_)
    device.save(tmp_path / "model")
    assert load(tmp_path / "model").edges_.equals(device.edges_)


@pytest.mark.parametrize(
    "make", [lambda m: m.set_params(penalty="group"), TunedMixedGraphicalModel]
)
def test_ordinal_nodes_counts_covariates_and_forbidden_pairs(make):
    table = random_model(random_graph(1, 6, 8), [2], ordinal=[4, 4], counts=1).sample(
        200, sweeps=30
    )
    declared = {"ordinal": ["r1", "r2"], "counts": ["n1"], "covariates": ["y3"]}
    cpu, device = on_both(
        make, table, rho=0.2, calibrate=True, forbidden=[("r1", "y1")], **declared
    )
    assert np.array_equal(cpu.adjacency_, device.adjacency_)
    assert device.objective_ == pytest.approx(cpu.objective_, abs=1e-5)


def test_batched_refits():
    def make(model):
        return CentralityStability(TunedMixedGraphicalModel(model, rhos=[0.4, 0.2]), 10)

    cpu, device = on_both(make, mixed_table(), calibrate=True)
    assert device.correlations_.to_numpy() == pytest.approx(cpu.correlations_.to_numpy(), abs=0.01)


def test_two_devices_share_the_work():
    def fit(device):
        return EdgeBootstrap(MixedGraphicalModel(0.2, device=device), 4).fit(mixed_table())

    before = counts.launches
    both = fit(["cpu", DEVICE])
    assert counts.launches > before + 100
    assert both.upper_ == pytest.approx(fit("cpu").upper_, abs=5e-3)


def watch(monkeypatch, owner, name):
    """Record the host traffic inside each call of a function."""
    traffic, function = [], getattr(owner, name)

    def watched(*arguments):
        before = counts.syncs + counts.uploads
        result = function(*arguments)
        traffic.append(counts.syncs + counts.uploads - before)
        return result

    monkeypatch.setattr(owner, name, watched)
    return traffic


def test_the_group_iteration_never_waits_for_the_host(monkeypatch):
    traffic = watch(monkeypatch, descent, "accelerate")
    MixedGraphicalModel(0.3, penalty="group", device=DEVICE).fit(mixed_table())
    assert traffic and not any(traffic)


@pytest.mark.parametrize("source", ["simulated", "cal500"])
def test_syncs_and_launches_of_one_chunk(source, request, monkeypatch):
    if source == "cal500":
        table = pd.read_csv(request.getfixturevalue("shared") / "data" / "cal500_paper.csv")
    else:
        table = random_model(random_graph(10, 5, 20), [2] * 10, eta_size=0.3).sample(200)
    traffic, launches = watch(monkeypatch, working_sets.WorkingSets, "_newton"), []
    for samples in (10, 100):
        counts.syncs = counts.launches = counts.uploads = counts.bytes_up = counts.bytes_down = 0
        model, rhos = MixedGraphicalModel(device=DEVICE), np.geomspace(1, 1 / 16, 20)
        StabilitySelection(
            model, rhos, n_subsamples=samples, threshold=0.9, chunk_size=samples
        ).fit(table)
        print(
            f"{samples} subsamples: {counts.syncs / 20} syncs and {counts.uploads / 20} uploads "
            f"per ρ, {counts.bytes_up / 1e6:.1f} MB up, {counts.bytes_down / 1e6:.1f} MB down, "
            f"{counts.launches} launches"
        )
        assert counts.syncs <= 40 * len(rhos) and counts.uploads <= 40 * len(rhos)
        launches.append(counts.launches)
    assert launches[1] <= 2 * launches[0]
    assert traffic and not any(traffic)


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_graphs_in_time():
    table = mixed_table(200)[["a", "b", "smoker", "d"]]
    table["d"] += 0.8 * table["a"].shift(fill_value=0)
    cpu, device = on_both(TemporalGraphicalModel, table, calibrate=True)
    assert ("a", "d") in zip(device.temporal_["source"], device.temporal_["target"], strict=True)
    assert device.p_values_ == pytest.approx(cpu.p_values_, abs=0.02)
    cpu, device = (
        VaryingGraphicalModel(MixedGraphicalModel(calibrate=True, device=own), 3, bandwidth=0.3)
        .fit(table.assign(t=np.linspace(0, 1, 200)), along="t")
        .changes_["p_value"]
        .to_numpy()
        for own in ("cpu", DEVICE)
    )
    assert device == pytest.approx(cpu, abs=0.02)


def test_the_summary_names_the_device_and_the_engine(tmp_path):
    model = MixedGraphicalModel(0.2, device=DEVICE).fit(mixed_table())
    model.export(tmp_path)
    assert (model.device_, model.engine_) == ("simulated:0", "tensor")
    assert "Ran on simulated:0, with the tensor engine." in (tmp_path / "report.html").read_text()


FAULTS = {
    "products 2% too small": {aten.bmm.default: lambda result: result * 0.98},
    "a shifted sigmoid": {aten.sigmoid.default: lambda result: result * 0.97 + 0.01},
    "a wrong softmax": {aten._softmax.default: lambda result: result**1.05},
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    "make",
    [
        lambda model: model,
        lambda model: model.set_params(penalty="group", rho=0.2),
        lambda model: StabilitySelection(model, [0.1], n_subsamples=2, threshold=0.5),
    ],
)
def test_planted_wrong_arithmetic_is_caught(fault, make, monkeypatch):
    monkeypatch.setattr(hardware, "probe", lambda *_: None)
    counts.faults = FAULTS[fault]
    with pytest.raises(DeviceError, match="answers of simulated:0 are wrong.*--device cpu"):
        make(MixedGraphicalModel(0.05, device=DEVICE, max_iter=8)).fit(mixed_table())


@pytest.mark.parametrize(
    "fault",
    [
        {aten.log1p.default: lambda result: result * 2},
        {aten.log1p.default: lambda result: result * 1.2},
        {aten.expm1_.default: lambda result: result.mul_(1.2)},
    ],
)
def test_wrong_arithmetic_in_the_edge_tests_alone_is_caught(fault):
    counts.faults = fault
    with pytest.raises(DeviceError, match="other tests.*--device cpu"):
        TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, device=DEVICE)).fit(
            mixed_table()
        )


def collinear_tables():
    """Real tables, and ones with sums, copies and large units, with their settings."""
    for name in ("breast_cancer", "wine", "diabetes", "iris", "linnerud"):
        table = getattr(datasets, f"load_{name}")(as_frame=True).frame
        yield pytest.param(table, {}, id=name)
        if name != "breast_cancer":
            yield pytest.param(table, {"standardize": False}, id=f"{name} in its units")
    for noise in (1e-1, 1e-2, 1e-3, 1e-5):
        values = np.random.default_rng(0).normal(size=(300, 12))
        plain = pd.DataFrame(values[:, :6]).assign(flag=values[:, 0] + values[:, 6] > 0)
        errors = noise * values[:, 7:].T
        total = plain.assign(total=values[:, :4].sum(1) + errors[0])
        copies = plain.assign(**{f"copy {n}": values[:, 0] + own for n, own in enumerate(errors)})
        yield pytest.param(total, {}, id=f"a sum to {noise}")
        yield pytest.param(copies, {}, id=f"copies to {noise}")
        yield pytest.param(copies * 1000, {"standardize": False}, id=f"large copies to {noise}")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("table", "settings"), collinear_tables())
def test_a_correct_device_is_believed_on_collinear_columns(table, settings):
    model = MixedGraphicalModel(calibrate=True, device=DEVICE, max_iter=20, **settings)
    tuned = TunedMixedGraphicalModel(model, rhos=[0.5, 0.2, 0.08]).fit(table)
    assert tuned.device_ == "simulated:0" and np.isfinite(tuned.p_values_).all()
    assert tuned.adjacency_.any()


def test_the_device_rounds_and_fails_otherwise_than_the_host():
    matrix = torch.from_numpy(np.random.default_rng(0).normal(size=(30, 30))).float()
    product = (matrix.to(DEVICE) @ matrix.to(DEVICE)).cpu()
    assert not torch.equal(product, matrix @ matrix)
    assert torch.allclose(product, matrix @ matrix, rtol=2e-7, atol=0)
    assert torch.linalg.cholesky_ex(-torch.eye(3).to(DEVICE))[0].cpu().isnan().all()


@pytest.mark.parametrize("device", ["cpu", DEVICE])
def test_a_failed_factorisation_is_never_convergence(device):
    """The first Hessian is indefinite by rounding, and the second beyond all repair."""
    hessian = torch.tensor([[[1, 1.00002], [1.00002, 1]], [[1, 3], [3, 1]]]).to(device)
    slope, zeros = -torch.ones(2, 2).to(device), torch.zeros(2, 2).to(device)
    allowed = Tolerance(decrement=torch.full((2,), 1e-6).to(device))
    found = newton(Submatrices(hessian, slope, -slope[:, 0]), zeros, zeros, allowed, 30)
    assert found.converged.tolist() == [True, False]
    assert found.value[0].sum().item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("device", "copies"), [("cpu", 1), ("cpu", 200), (DEVICE, 1)])
def test_the_inverse_of_a_matrix_that_rounding_spoiled_is_not_zero(device, copies):
    spoiled = torch.diag(torch.tensor([2.0, -1e-3])).repeat(copies, 1, 1)
    found = inverse(spoiled.to(device)).cpu()[0]
    assert found.numpy() == pytest.approx(np.diag([0.5, 1e3]), rel=1e-3)


def test_a_wrong_final_refit_is_caught(monkeypatch):
    def spoiled(*arguments, refit=path.refit):
        found = refit(*arguments)
        return found._replace(value=found.value * 1.05)

    monkeypatch.setattr(path, "refit", spoiled)
    with pytest.raises(DeviceError, match="Its refit of"):
        TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, device=DEVICE)).fit(
            mixed_table()
        )


def test_curves_moderators_clusters_and_gaps():
    table = mixed_table(300).assign(bowl=lambda t: t["d"] ** 2 + np.cos(7 * t.index) / 2)
    table.loc[::9, "d"] = np.nan
    fits = [
        TunedMixedGraphicalModel(
            MixedGraphicalModel(calibrate=True, missing="impute", device=device),
            rhos=[0.4, 0.2],
            fdr=0.001,
            moderators=["c"],
        ).fit(table, groups=table.index // 2)
        for device in ("cpu", DEVICE)
    ]
    assert np.array_equal(fits[0].adjacency_, fits[1].adjacency_)
    assert "curved" in fits[1].evidence_["shape"].tolist()


def test_a_long_table_of_independent_columns_needs_no_float64():
    table = np.random.default_rng(0).random((300_000, 5)) < 0.4
    cpu, device = (
        TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, **own), rhos=[0.01]).fit(table)
        for own in ({"dtype": torch.float64, "device": "cpu"}, {"device": DEVICE})
    )
    assert device.p_values_ == pytest.approx(cpu.p_values_, abs=0.01)


def test_the_probe_catches_a_wrong_factor():
    counts.faults = {aten.linalg_solve_triangular.default: lambda result: -result}
    with pytest.raises(ValueError, match="wrong answer"):
        MixedGraphicalModel(device=DEVICE).fit(mixed_table())


def many_levels():
    return random_model(random_graph(6, 6, 14), [2, 3, 4, 7, 9, 12], eta_size=0.4).sample(1500)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("capacity", [30e6, 8e9])
def test_the_peak_stays_under_the_prediction(dtype, capacity):
    model, table = MixedGraphicalModel(0.04, device=DEVICE, dtype=dtype), many_levels()
    gc.collect()
    counts.forbid_float64, counts.capacity, counts.peak = False, int(capacity), 0
    coded, settings = prepared(model, table)
    predicted = predict_memory(Factors.of(coded), len(table), settings, counts.capacity)
    model.fit(table)
    print(f"{dtype}, {capacity:.0e}: peak {counts.peak:.2e} bytes, predicted {predicted:.2e}")
    assert predicted / 20 < counts.peak < predicted


def test_a_fit_that_runs_out_of_memory_tries_smaller_steps(monkeypatch):
    monkeypatch.setattr(memory, "_unallocated", lambda _: 150_000_000)  # another program took it
    model, table = MixedGraphicalModel(0.1, device=DEVICE), many_levels()
    gc.collect()
    counts.peak = 0
    expected = model.fit(table).objective_
    counts.capacity = int(0.8 * counts.peak)
    assert model.fit(table).objective_ == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr(memory, "_RETRIES", (1,))
    with pytest.raises(MemoryError):
        model.fit(table)


def test_what_still_does_not_fit_is_told_with_a_way_out(monkeypatch):
    monkeypatch.setattr(memory, "_unallocated", lambda _: 150_000_000)
    counts.capacity = 100_000
    with pytest.raises(MemoryError, match="Memory ran out.*--no-interactions"):
        MixedGraphicalModel(0.1, device=DEVICE).fit(many_levels())


def test_the_check_command_tells_a_sound_device_from_a_faulty_one(capsys, monkeypatch):
    from torchmgm.cli import check

    monkeypatch.setattr(check, "_RHOS", check._RHOS[:3])
    monkeypatch.setattr(check, "_LARGE_HALF", 4)
    assert cli.main(["check", "--device", "simulated:0"]) == 0
    report = capsys.readouterr().out
    assert "is sound" in report
    assert len(re.findall(r"(Small|Large).* s on simulated:0, .* s on cpu", report)) == 2
    counts.faults, jobs = FAULTS["a shifted sigmoid"], check._jobs()
    monkeypatch.setattr(check, "_jobs", lambda: {"logistic": jobs["linear and logistic"]})
    monkeypatch.setattr(
        check, "MixedGraphicalModel", lambda **k: MixedGraphicalModel(max_iter=9, **k)
    )
    assert cli.main(["check", "--device", "simulated:0"]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_torch_has_every_operation_so_far_on_cuda_and_mps():
    """By torch's own table of kernels. It comes last, to see the operations of all other checks."""
    table = (
        Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    ).read_text()
    entries = {entry.split("(")[0]: entry for entry in table.split("\n- func: ")[1:]}

    def runs_on(name, backend):
        entry = entries[name]
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            entry += entries[delegate[1]]
        generated = backend == "CUDA" and "ufunc_inner_loop" in entry
        return (
            generated
            or "dispatch:" not in entry
            or re.search(rf"\b({backend}|Composite\w+)[,:]", entry)
        )

    MixedGraphicalModel(0.3, device=DEVICE).fit(mixed_table())
    names = {operation.__name__.removesuffix(".default") for operation in counts.operations}
    assert "linalg_cholesky_ex" in names
    assert not [(n, b) for n in sorted(names) for b in ("CUDA", "MPS") if not runs_on(n, b)]


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_syncs_and_launches_of_a_default_fit(shared):
    table = pd.read_csv(shared / "data" / "cal500_paper.csv")
    counts.syncs = counts.launches = 0
    TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, device=DEVICE)).fit(table)
    assert 0 < counts.launches <= 22_000 and 0 < counts.syncs <= 260


def test_a_step_that_is_far_too_long_costs_no_further_rounds():
    """A rare class that follows a rare level, from the intercepts."""
    level, other = np.arange(500) < 8, np.arange(500) % 2 == 0
    table = pd.DataFrame({"rare": np.arange(500) % 495 < 6, "level": level, "other": other})
    rounds = []
    for device in ("cpu", DEVICE):
        model = MixedGraphicalModel(calibrate=True, device=device, engine="tensor")
        (engine,) = NodeRegressions(*prepared(model, table)).walk().engines
        with hardware.full_precision(torch.device(device)):
            found = engine.solve([0.1])
        assert found.converged.all()
        rounds.append(int(found.rounds.max()))
    assert rounds[1] <= 5 < rounds[0]
