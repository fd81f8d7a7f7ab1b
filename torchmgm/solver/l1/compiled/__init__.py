"""The ℓ1 path on the CPU, compiled by Numba.

`path` hands blocks of problems to threads. In `rounds`, a block's full `gradients` certify each
problem and pick its working set. `newton` solves on that set, from the passes over the rows in
`rows` and `hessian`, and the small lasso in `quadratic`.
"""
