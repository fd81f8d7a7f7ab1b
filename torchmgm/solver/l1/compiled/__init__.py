"""The ℓ1 path on the CPU, compiled by Numba. Nothing else in the package imports Numba.

`path` hands out blocks of problems, and computes their full gradients by matrix products. Between
two of those, `rounds` certifies each problem and picks its working set, and `newton` solves on that
set, from the passes over the rows in `rows` and `hessian`, and the small lasso in `quadratic`.
"""
