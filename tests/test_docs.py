"""The documents' examples run, and so do the scripts that make their figures."""

import re
import shlex
import subprocess
import sys

import pytest
from conftest import ROOT
from matplotlib import pyplot

import torchmgm
from torchmgm import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python\n" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"(?m)^torchmgm (.*)", code):
            assert cli.main(shlex.split(command, comments=True)) == 0
    pyplot.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            plain = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]


def test_the_reference_names_everything_public(capsys):
    for command in (
        "fit",
        "stability",
        "centrality",
        "compare",
        "bootstrap",
        "temporal",
        "varying",
        "show",
        "check",
    ):
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
    wanted = {
        *re.findall(r"(?m)^ +(?:-h, )?(--[\w-]+)", capsys.readouterr().out),
        *torchmgm.__all__,
    }
    named = set(re.findall(r"[\w-]+", (ROOT / "docs" / "reference.md").read_text("utf-8")))
    assert "--rho" in wanted and not wanted - named


def script(name, *arguments):
    command = [sys.executable, ROOT / "scripts" / name, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


@pytest.mark.long
def test_the_papers_experiments_in_quick_mode(tmp_path):
    output = script("experiments.py", "--quick", "--out", tmp_path)
    assert {f.name for f in tmp_path.iterdir()} == {
        f.name for f in ROOT.glob("docs/figures/paper-*")
    }
    assert re.search(r"strong \| weighted is closer.*holds", output) and "nan" not in output
    assert "did not converge: 0" in output


def test_the_papers_analysis_of_cal500(shared):
    output = script("cal500.py", shared / "data" / "CAL500.arff", "--subsamples", "2")
    assert "| label 84: Song-Like | 89: Song-Recommend | 1.00 |" in output
    assert "feature 1: ZeroCrossings Mean of Mean" in output
