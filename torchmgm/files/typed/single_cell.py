"""AnnData objects and files, and Matrix Market files with their features and barcodes."""

import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mminfo, mmread

from ...common.extras import require
from ...common.notices import quoted
from ..source import Limit, load
from ..values import check_width, with_suffixes

_FEATURE_FILES = ("features.tsv", "genes.tsv")  # of Cell Ranger 3 and later, and of earlier ones
_BARCODE_FILES = ("barcodes.tsv",)


def from_anndata(data: Any, notices: list[str]) -> pd.DataFrame:
    """The columns of `obs`, and then a column of `X` for each variable."""
    if data.X is None:
        raise ValueError("The AnnData has no matrix X. Put the layer that you want there.")
    check_width(data.n_vars)
    values = data.X[:]  # a file-backed one is read now
    values = values.toarray() if sparse.issparse(values) else np.asarray(values)
    names = with_suffixes([*data.obs.columns, *data.var_names], notices)
    genes = pd.DataFrame(values, index=data.obs.index)
    return pd.concat([data.obs, genes], axis=1).set_axis(names, axis=1)


def read_h5ad(data: bytes, limit: Limit, notices: list[str]) -> pd.DataFrame:
    anndata = require("anndata", "anndata", "Reading an .h5ad file")
    h5py = require("h5py", "anndata", "Reading an .h5ad file")
    with h5py.File(io.BytesIO(data)) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about old versions and repeated names
        if not {"obs", "var"} <= set(file):
            raise ValueError("It is an HDF5 file, but no AnnData (.h5ad): it lacks obs and var.")
        obs, var = (anndata.io.read_elem(file[part]) for part in ("obs", "var"))
        limit.check(8 * len(obs) * len(var))
        values = anndata.io.read_elem(file["X"]) if "X" in file else None
        if layers := list(file.get("layers", ())):
            notices.append(f"Read the matrix X, and not the layers {quoted(layers)}.")
        return from_anndata(anndata.AnnData(values, obs, var), notices)


def read_matrix_market(
    data: bytes, source: Any, limit: Limit, transpose: bool, notices: list[str]
) -> pd.DataFrame:
    """The matrix, named by the files beside it. The features become the columns."""
    height, width, *_ = mminfo(io.BytesIO(data))
    limit.check(8 * height * width)
    matrix = mmread(io.BytesIO(data))
    values = matrix.toarray() if sparse.issparse(matrix) else matrix
    # A feature's line has its identifier, and then its symbol, if any.
    features = _names_beside(source, _FEATURE_FILES, limit, lambda cells: cells[:2][-1])
    barcodes = _names_beside(source, _BARCODE_FILES, limit, lambda cells: cells[0])
    if features is None:
        notices.append(
            "There is no features.tsv or genes.tsv beside the matrix, so the variables are named "
            f"V1, V2 and so on, and are taken to be its {'rows' if transpose else 'columns'}. "
            "--transpose (transpose=True) turns it."
        )
        values = values.T if transpose else values
        features = [f"V{number + 1}" for number in range(values.shape[1])]
    elif len(features) == height:
        values = values.T
    if values.shape != (len(barcodes or values), len(features)):
        raise ValueError(
            f"The matrix is {height:,} by {width:,}, but the files beside it name "
            f"{len(features):,} features and {len(barcodes or ()):,} barcodes."
        )
    check_width(len(features))
    return pd.DataFrame(values, barcodes, with_suffixes(features, notices))


def _names_beside(
    source: Any, endings: tuple[str, ...], limit: Limit, pick: Callable[[list[str]], str]
) -> list[str] | None:
    """From a file with the matrix's prefix, as GEO names them, or else with none."""
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        return None
    path = Path(source).expanduser()
    stem = path.name.split(".mtx")[0]
    for prefix in (stem.removesuffix("matrix"), f"{stem}_", f"{stem}.", ""):
        for name in (prefix + ending + packed for ending in endings for packed in ("", ".gz")):
            if (path.parent / name).is_file():
                lines = load(path.parent / name, limit).decode("utf-8-sig").splitlines()
                return [pick(line.split("\t")) for line in lines if line.strip()]
    return None
