"""The method of `descent` and `overlap` as a kernel for the CPU, one problem at a time.

A column is the product of two factors, and belongs to the group of each. So the coefficients form a
grid, on which a group is some rows and some columns. `arrays` lays it out, and `path` hands
problems to threads. In `rounds`, a `certificate` on the whole grid alternates with `steps` on a
part of it. Both use the matrix `products` and the iteration on the groups' `norms`.
"""
