import os
from importlib import import_module
from pathlib import Path

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # on a busy machine, threads wait for each other
settings.register_profile(
    "quick",
    max_examples=8,
    derandomize=True,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

ROOT = Path(__file__).parent.parent

# After the variables above, which torch reads as it is imported.
from torchmgm.common import caller_state  # noqa: E402
from torchmgm.estimators.support.options import Options, Purpose  # noqa: E402
from torchmgm.model.problems import placement  # noqa: E402
from torchmgm.solver import hardware  # noqa: E402

caller_state.ON_ERROR = "warn"
BEST_DEVICE, IS_SOONER = hardware.best_device, placement.is_sooner_on_a_gpu
# Importing these registers a device with torch, so the search for doctests must not.
collect_ignore = ["devices/device_checks.py", "devices/simulated_device.py", "data"]


def pytest_addoption(parser):
    text = 'send every job that has device="auto", however small, to the simulated device'
    parser.addoption("--simulated", action="store_true", help=text)


def pytest_configure(config):
    if config.getoption("--simulated"):
        from devices.simulated_device import DEVICE

        hardware.best_device = lambda _: (DEVICE, None)
        placement.is_sooner_on_a_gpu = lambda *_: True


@pytest.fixture(autouse=True)
def simulated_device_in_worker_processes(request):
    """A new process knows a real GPU, but must import the simulated one."""
    if not request.config.getoption("--simulated"):
        yield
        return
    module = "devices.simulated_device"
    with (
        joblib.parallel_config("loky", initializer=import_module, initargs=(module,)),
        dask.config.set({"distributed.worker.preload": [module]}),
    ):
        yield


def pytest_collection_modifyitems(items):
    """Long tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


@pytest.fixture(scope="session")
def shared():
    """Public tables and reference optima, which their licences keep out of the repository."""
    folder = Path(os.environ.get("TORCHMGM_SHARED", ROOT.parent / "shared"))
    if not (folder / "data" / "penguins.csv").exists():
        pytest.skip("the public tables are absent; set TORCHMGM_SHARED to their folder")
    return folder


def mixed_table(rows=150, seed=0):
    """Two binary, one three-level and four continuous columns, with a moderated edge a–b."""
    random = np.random.default_rng(seed)
    smoker = random.random(rows) < 0.4
    site = random.choice(3, rows, p=[0.25, 0.5, 0.25])
    a, noise_b, noise_c, d = random.normal(size=(4, rows))
    a = a + 1.2 * (site == 2)
    b = np.where(smoker, -0.9, 0.9) * a + noise_b
    c = 0.7 * b + 1.5 * smoker + noise_c
    ill = random.random(rows) < 1 / (1 + np.exp(0.5 - 1.5 * smoker - d))
    return pd.DataFrame(
        {
            "a": a,
            "smoker": smoker,
            "b": 10 + 3 * b,
            "site": np.array(["north", "south", "west"])[site],
            "c": c,
            "ill": np.where(ill, "yes", "no"),
            "d": d,
        }
    )


@pytest.fixture
def table():
    return mixed_table()


@pytest.fixture(params=["tensor", "compiled"])
def either_engine(request, monkeypatch):
    """Run a test on each engine, by moving the size at which "auto" starts to compile."""
    for size in ("_WORTH_COMPILING", "_WORTH_COMPILING_TESTS"):
        monkeypatch.setattr(placement, size, {"tensor": np.inf, "compiled": 0}[request.param])
    compiling = {"tensor": np.inf, "compiled": 0}[request.param]
    monkeypatch.setattr(placement, "_COMPILING_SECONDS", compiling)


def edge_set(model):
    return {
        frozenset(pair) for pair in zip(model.edges_["source"], model.edges_["target"], strict=True)
    }


AWKWARD_NAMES = ["</script><b>", "=1+1", 'a,"b"', "$x_1$", "年龄"]


def awkward_table():
    table = mixed_table()
    table["site"] = table["site"].replace({"north": "<img src=x onerror=alert(1)>", "west": "=2+2"})
    return table.rename(columns=dict(zip(table, AWKWARD_NAMES, strict=False)))


def prepared(model, table):
    """The coded table and the settings that a `MixedGraphicalModel` would fit."""
    return Options.of(model).prepare(table, None, None, Purpose())
