"""Expression tables as their tools write them."""

import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from torchmgm import TableWarning, inspect_table, read_table


@pytest.fixture
def counts():
    values = np.random.default_rng(0).poisson(20, (12, 30))
    return pd.DataFrame(values).add_prefix("gene").rename(index="cell{}".format)


def test_numbers_beside_a_blank_corner_are_names(counts, tmp_path):
    counts.set_axis(np.arange(30) ** 2 + 900, axis=1).to_csv(tmp_path / "t.csv")
    table = read_table(tmp_path / "t.csv")
    assert len(table) == 12 and table.columns[2] == "901"


@pytest.mark.parametrize(
    "name, cells", [("Length", range(500, 530)), ("lineage", ["k__x; g__y"] * 30)]
)
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_annotations_are_no_samples(counts, tmp_path, name, cells, ending):
    saved = counts.T.assign(**{name: cells}).reset_index()
    getattr(saved, f"to_{ending}")(tmp_path / "t", index=False)
    with pytest.warns(TableWarning, match=f"Left out '{name}'"):
        table = read_table(tmp_path / "t", transpose=True)
    assert (table.iloc[:, 1:].to_numpy() == counts.to_numpy()).all()


def test_repeated_gene_names_get_suffixes(counts, tmp_path):
    counts.T.rename(index={"gene1": "gene0", "gene2": "gene0.1"}).to_csv(tmp_path / "t.csv")
    with pytest.warns(TableWarning, match="repeats are now 'gene0.2'"):
        table = read_table(tmp_path / "t.csv", transpose=True)
    assert table.columns[1:4].tolist() == ["gene0", "gene0.2", "gene0.1"]


def test_anndata_gives_its_observations_too(counts, tmp_path):
    traits = pd.DataFrame({"treated": pd.Categorical([*"ab"] * 6)}, counts.index)
    data = anndata.AnnData(sparse.csr_matrix(counts), traits, pd.DataFrame(index=counts.columns))
    data.write_h5ad(tmp_path / "t.h5ad")
    table = read_table(tmp_path / "t.h5ad")
    pd.testing.assert_frame_equal(table, traits.join(counts))
    pd.testing.assert_frame_equal(inspect_table(data), inspect_table(table))


def test_matrix_market_is_named_by_the_files_beside_it(counts, tmp_path):
    path = tmp_path / "GSM1_matrix.mtx"
    io.mmwrite(path, sparse.coo_matrix(counts.T))
    with pytest.warns(TableWarning, match="no features.tsv"):
        assert read_table(path, transpose=True).shape == counts.shape
    lines = "".join(f"ENSG{n}\t{name}\tGene Expression\n" for n, name in enumerate(counts))
    (tmp_path / "GSM1_features.tsv.gz").write_bytes(gzip.compress(lines.encode()))
    (tmp_path / "GSM1_barcodes.tsv").write_text("\n".join(counts.index))
    pd.testing.assert_frame_equal(read_table(path), counts)
    (tmp_path / "GSM1_barcodes.tsv").write_text("only\ntwo")
    with pytest.raises(ValueError, match="2 barcodes"):
        read_table(path)
