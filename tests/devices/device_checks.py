"""Run by test_devices.py in a process of its own, on the simulated device."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import mixed_table
from simulated_device import DEVICE, counts

from torchmgm import (
    EdgeBootstrap,
    MixedGraphicalModel,
    StabilitySelection,
    TunedMixedGraphicalModel,
    load,
)
from torchmgm.simulate import random_graph, random_model
from torchmgm.solver import assemble
from torchmgm.solver.group import descent
from torchmgm.solver.l1 import working_sets


@pytest.fixture(autouse=True)
def like_apple():
    counts.forbid_float64 = True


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
    cpu, device = (NodeRegressions(*m._prepare(mixed_table(), None)).walk().entry() for m in models)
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
        counts.syncs = counts.launches = 0
        model, rhos = MixedGraphicalModel(device=DEVICE), np.geomspace(1, 1 / 16, 20)
        StabilitySelection(
            model, rhos, n_subsamples=samples, threshold=0.9, chunk_size=samples
        ).fit(table)
        print(f"{samples} subsamples: {counts.syncs / 20} syncs per ρ, {counts.launches} launches")
        assert counts.syncs <= 40 * len(rhos)
        launches.append(counts.launches)
    assert launches[1] <= 2 * launches[0]
    assert traffic and not any(traffic)
