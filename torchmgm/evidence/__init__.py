"""Unshrunk regressions give p-values, strengths, signs and imputations.

`samples` puts a batch of tables on the device, `held` lists what each regression holds fixed, and
`pairs` lists the pairs that get a test. The `fitter` takes the targets block by block, and fits
them in buckets of `node_fits`. In a bucket, `wald_tests` tests the terms that are held and
`score_tests` the others, both under the `guards`. `node_tests` and `pair_tests` add these up,
`search` adds curves and moderations, and `findings` gives each pair its p-value. Once a graph is
chosen, `completion` adds what its nodes still need, and `stand_ins`, `signs` and `strengths`
describe its edges. Every number that was chosen by trial is in `constants`.

On a CPU, large jobs fit and test their buckets with the kernels in `compiled`.
"""
