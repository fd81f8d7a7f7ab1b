"""Unshrunk regressions give p-values, strengths, signs and imputations.

`samples` puts a batch of tables on the device, and `held` says what each regression holds fixed.
The `fitter` fits them in buckets of `node_fits`. In a bucket, `wald_tests` tests the terms that are
held and `score_tests` the others, both under the `guards`. `node_tests` and `pair_tests` add these
up, `search` adds curves and moderations, and `findings` gives each pair its p-value. Once a graph
is chosen, `neighbourhoods` completes it, and `signs` and `strengths` describe its edges.
On a CPU, large jobs fit and test their buckets with the kernels in `compiled`.
"""
