"""What all kernels for the CPU share. Only folders named `compiled` import Numba.

`lanes` is their vector type, `layout` their arrays' alignment, and `references` how they pass those
arrays on. `elementary` has exp and log, `dense` small matrices, and `refit` Newton's method on
given columns. `compiling` compiles a kernel when a job first needs it.
"""
