"""The command line's arguments."""

import argparse
from pathlib import Path

from ..common.version import __version__

_OUTPUT = (
    "The edges go to standard output: the strongest on a terminal, and all of them as CSV when "
    "piped. Everything else goes to standard error."
)
_RESULT = _OUTPUT.replace("The edges go", "The rows go").replace("strongest", "first")
_NO_RANKS = "keep the values of skewed or heavy-tailed columns"
_CHECK_STATUS = "The exit status is 0 if the device is sound, and 1 if not."


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like 0.4,0.2,0.1") from None


def _number_or_auto(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto")
    return text if text == "auto" else int(text)


def _add_table(parser: argparse.ArgumentParser, weighted: bool = True) -> None:
    formats = (
        "CSV, TSV, Excel, Parquet, ARFF, SPSS, Stata, SAS, R, h5ad or mtx; - for standard input"
    )
    parser.add_argument("table", metavar="TABLE", help=formats)
    add = parser.add_argument_group(
        "columns, by name, position from 0, pattern (A*) or range (A1:A5)"
    ).add_argument
    for flag, text in {
        "--columns": "use only these",
        "--exclude": "leave these out",
        "--discrete": "read these as categories",
        "--continuous": "read these as numbers",
        "--ordinal": "read these as ordered; also auto, or 'A=low<mid<high'",
        "--counts": "read these as counts",
        "--covariates": "adjust for these, which are no nodes",
    }.items():
        add(flag, metavar="A,B", action="append", help=text)
    if weighted:
        add("--weights", metavar="COLUMN", help="the column of row weights")
        add("--frequency-weights", action="store_true", help="the weights count people")
        add("--groups", metavar="COLUMN", help="the column of clusters, such as people or schools")
    else:
        parser.set_defaults(weights=None, frequency_weights=False)
    add = parser.add_argument_group("file, detected unless given").add_argument
    add("--sheet", help="a workbook's sheet, or one of a file's several tables")
    add("--sep", help="the separator: one character, or 'tab'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add("--skip-rows", type=int, metavar="N", help="the lines above the table")
    add("--na", metavar="VALUE", action="append", default=[], help="also missing: 99, or age=99")
    add("--header-rows", type=int, metavar="N", help="the rows of the header; the first has names")
    add("--transpose", action="store_true", help="the variables are in rows")
    add("--max-size", type=float, metavar="GB", help="the most that the file may expand to (1)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--kappa", type=float, metavar="K", help="the weight of discrete-discrete terms (0.1)")
    add("--penalty", choices=["weighted", "lasso", "group"], help="(weighted)")
    add("--no-interactions", dest="interactions", action="store_false", help="the pairwise model")
    add("--rule", choices=["max", "min"], help="an edge needs any of its regressions, or all (max)")
    calibrate = "weight terms by their noise (on, except with --rho, --kappa(s) or --threshold)"
    add("--calibrate", action=argparse.BooleanOptionalAction, help=calibrate)
    add("--target", metavar="A,B", action="append", help="find only the edges of these columns")
    pairs = "Either side may be a pattern. It may repeat, or name a file of pairs."
    add("--forbidden", metavar="A,B", action="append", help=f"a pair that gets no edge. {pairs}")
    add("--known", metavar="A,B", action="append", help="likewise, a pair that is an edge")
    add("--no-standardize", dest="standardize", action="store_false", help="keep the units")
    add(
        "--transform", choices=["nonparanormal", "clr"], help="normal scores, or centred log-ratios"
    )
    add("--composition", metavar="A:Z", action="append", help="the columns of clr (all numbers)")
    add("--hidden", type=_number_or_auto, metavar="N", help="components to hold fixed, or auto (0)")
    add("--missing", choices=["drop", "impute"], help="incomplete rows (drop)")
    add = parser.add_argument_group("run").add_argument
    add("--out", type=Path, metavar="DIR", help="write tables, figures, report.html and more")
    add("--device", metavar="D", help="cpu, cuda, mps, or a list such as cuda:0,cuda:1 (auto)")
    add("--engine", choices=["auto", "tensor", "compiled"], help="the solver on a CPU (auto)")
    add("--float64", action="store_true", help="solve in double precision")
    add("--tol", type=float, help="the largest KKT violation (1e-4)")
    add("--max-iter", type=int, metavar="N", help="the most rounds at one rho (300)")
    add("--seed", type=int, default=0, help="for subsamples and folds (0)")
    add("--jobs", type=int, metavar="N", help="worker processes for resampling")
    add("--quiet", action="store_true", help="no summary or progress bar; notices still appear")


def _add_fit(parser: argparse.ArgumentParser, only_tests: bool = False) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    if only_tests:
        parser.set_defaults(rho=None, criterion=None)
    else:
        add("--rho", type=float, metavar="R", help="the penalty; more gives fewer edges (tuned)")
        add("--criterion", choices=["lfdr", "ebic", "cv", "stars"], help="how rho is tuned (lfdr)")
    add("--fdr", type=float, metavar="Q", help="keep this false discovery rate, and pipe evidence")
    add = parser.add_argument
    add("--no-ranks", dest="ranks", action="store_false", help=_NO_RANKS)
    add("--no-curves", dest="curves", action="store_false", help="fit only straight relations")
    add("--moderators", metavar="A,B", action="append", help="these may change any other edge")


def _add_stability(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--max-false-edges", type=float, default=1.0, metavar="E", help="on average (1)")
    add("--threshold", type=float, metavar="T", help="keep this frequency or more, with no bound")
    add("--fdr", type=float, metavar="Q", help="keep this false discovery rate, and pipe evidence")
    add = parser.add_argument
    assumption = "of --max-false-edges; normal takes p-values, and finds more (unimodal)"
    add("--assumption", choices=["unimodal", "none", "normal"], default="unimodal", help=assumption)
    add("--no-ranks", dest="ranks", action="store_false", help=_NO_RANKS)
    add("--subsamples", type=int, default=100, metavar="N", help="the half-samples to draw (100)")
    add("--rhos", type=_numbers, metavar="R,R", help="the grid of rho")
    add("--kappas", type=_numbers, metavar="K,K", help="the grid of kappa")


def _add_show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model.mgm, or its folder")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--fdr", type=float, metavar="Q", help="keep this false discovery rate, and pipe evidence")
    add("--max-false-edges", type=float, metavar="E", help="allow so many, on average")
    add("--threshold", type=float, metavar="T", help="keep this frequency or more")
    add = parser.add_argument
    add("--around", metavar="A,B", action="append", help="list and draw only these nodes' edges")
    add("--depth", type=int, default=1, metavar="N", help="and those so many steps away (1)")
    add("--out", type=Path, metavar="DIR", help="write tables, figures, report.html and more")
    add("--quiet", action="store_true", help="no summary; notices still appear")


def _add_comparison(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--by", required=True, metavar="COLUMN", help="the column that holds the groups")
    add("--paired", metavar="COLUMN", help="the column of people or pairs, seen in several groups")
    add("--permutations", type=int, metavar="N", help="to draw (1000 to 10000, as q-values need)")


def _add_temporal(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--subject", metavar="COLUMN", help="whose row it is, if there are several")
    add("--day", metavar="COLUMN", help="the day or date, or PERIOD,DAY; no lag crosses a night")
    add("--time", metavar="COLUMN", help="the beep, wave or timestamp (the order of the rows)")
    add("--lags", type=int, default=1, metavar="N", help="how many steps back to look (1)")
    add("--no-detrend", dest="detrend", action="store_false", help="leave in trends and cycles")


def _add_varying(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--along", required=True, metavar="COLUMN", help="a column of numbers or dates")
    add("--points", type=int, default=20, metavar="N", help="at which to fit the graph (20)")
    add("--bandwidth", type=float, metavar="B", help="in that column's units (cross-validated)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands. It takes no abbreviations, which a new flag could break."""
    about = "Find which variables of a table depend on each other directly."
    parser = argparse.ArgumentParser(prog="torchmgm", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchmgm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, text: str, epilog: str | None, takes: str = "TABLE [options]"
    ) -> argparse.ArgumentParser:
        usage = f"torchmgm {name} {takes}"
        return commands.add_parser(
            name, help=text, description=text, usage=usage, epilog=epilog, allow_abbrev=False
        )

    fit = command("fit", "Fit the graph.", _OUTPUT)
    stability = command("stability", "Keep the edges that most half-samples agree on.", _OUTPUT)
    central = command(
        "centrality", "Find central nodes and communities, and how stable they are.", _RESULT
    )
    compare = command(
        "compare",
        "Test whether groups differ in their graphs.",
        _RESULT,
        "TABLE --by COLUMN [options]",
    )
    bootstrap = command("bootstrap", "Give intervals for edges and centralities.", _RESULT)
    temporal = command("temporal", "Fit the graphs of rows that follow one another.", _RESULT)
    varying = command(
        "varying", "Follow the graph along a number.", _RESULT, "TABLE --along COLUMN [options]"
    )
    _add_stability(stability)
    _add_comparison(compare)
    _add_temporal(temporal)
    _add_varying(varying)
    for resampled in (central, bootstrap):
        resampled.add_argument(
            "--resamples", type=int, default=1000, metavar="N", help="to draw (1000)"
        )
    bootstrap.add_argument("--level", type=float, default=0.95, help="of the intervals (0.95)")
    for tuned in (fit, central, compare, bootstrap, temporal, varying):
        _add_fit(tuned, only_tests=tuned in (temporal, varying))
    for long in (stability, central, compare, bootstrap):
        long.add_argument(
            "--checkpoint", type=Path, metavar="FILE", help="save progress, and resume"
        )
    own = "your own, for colours and bridge indices; may repeat, or name a file"
    for single in (fit, stability, central, compare, bootstrap):
        single.add_argument("--communities", metavar="NAME=A,B", action="append", help=own)
    for fitting in (fit, stability, central, compare, bootstrap, temporal, varying):
        _add_table(fitting, weighted=fitting is not temporal)
        _add_model(fitting)
    _add_show(
        command("show", "Cut a saved model anew, without refitting.", _OUTPUT, "MODEL [options]")
    )
    _add_table(command("inspect", "Show how each column will be read.", None))
    check = command("check", "Test a device against the CPU.", _CHECK_STATUS, "[--device D]")
    check.add_argument("--device", default="auto", metavar="D", help="such as cuda:1 or mps (auto)")
    return parser
