"""The regressions and their tests as kernels for the CPU. The tensor versions are the reference.

`fits` is a bucket as the rest of `evidence` sees it, and allocates the `arrays`. A kernel takes one
regression at a time: `fitting` gathers and fits it, `wald` and `score` test its terms, and
`guarding` has the passes over the rows that both need.
"""
