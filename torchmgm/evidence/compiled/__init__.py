"""The regressions and their tests as kernels for the CPU. The tensor versions are the reference.

`fits` is a bucket as the rest of `evidence` sees it, and allocates the `arrays`. A kernel takes one
regression at a time: `fitting` gathers and fits it, with the `records` of its last fit. `wald`
tests its terms, and `dropping` measures them. `score` tests the others, from their `information`.
`guarding` has the passes over the rows that both tests need, and `gram` the inner products that
stand in for the rows in least squares.
"""
