"""Imports follow the data, from a file to a report, and never run in a circle."""

import ast
import re
import tomllib
from collections import Counter

import networkx as nx
import pytest
from conftest import ROOT
from packaging.requirements import Requirement

# Each may import only those before it.
STAGES = """common files tables solver model evidence simulation resampling selection series
    analysis report estimators simulate metrics cli __main__ __init__""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def imports():
    """Each module, as a path, with an edge to all that it imports, even inside a function."""
    package, graph = ROOT / "torchmgm", nx.DiGraph()

    def module(path):
        files = (path.with_name(f"{path.name}.py"), path / "__init__.py")
        return next((file.relative_to(package) for file in files if file.exists()), None)

    for file in package.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not ast.unparse(node).split()[1].startswith("torchmgm"), file
            if isinstance(node, ast.ImportFrom) and node.level:
                home = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for alias in node.names:
                    graph.add_edge(
                        file.relative_to(package), module(home / alias.name) or module(home)
                    )
    return graph


def test_imports_point_to_earlier_stages(imports):
    def stage(path):
        return STAGES.index(path.parts[0].removesuffix(".py"))

    assert imports.number_of_edges() > 200
    assert not [(user, used) for user, used in imports.edges if stage(used) > stage(user)]


def test_the_solver_knows_nothing_of_tables_or_graphs(imports):
    used = {used.parts[0] for user, used in imports.edges if user.parts[0] == "solver"}
    assert used <= {"solver", "common"}


def test_there_is_no_cycle(imports):
    assert next(nx.simple_cycles(imports), None) is None


def test_no_estimator_reaches_into_the_private_parts_of_another():
    """Only the file that declares an underscored name may use it on anything but `self`."""
    for file in (
        *(ROOT / "torchmgm" / "estimators").rglob("*.py"),
        *ROOT.glob("torchmgm/cli/*.py"),
    ):
        text = file.read_text("utf-8")
        foreign = {
            node.attr
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.Attribute)
            and re.fullmatch(r"_(?!_|replace|asdict|fields)\w+", node.attr)
            and ast.unparse(node.value) not in ("self", "super()")
            and f"self.{node.attr}" not in text
            and f"def {node.attr}" not in text
        }
        assert not foreign, file


def test_no_two_classes_share_a_name():
    classes = Counter(
        node.name
        for file in (ROOT / "torchmgm").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert not [name for name, times in classes.items() if times > 1]


def test_numpy_has_a_wide_default_integer_wherever_the_package_installs():
    """Before NumPy 2 it has 32 bits on Windows, too few for torch's indices and for flat keys."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    on_windows = [
        requirement.specifier
        for requirement in map(Requirement, project["dependencies"])
        if requirement.name == "numpy"
        and (not requirement.marker or requirement.marker.evaluate({"sys_platform": "win32"}))
    ]
    assert not all("1.26.4" in allowed for allowed in on_windows)
