"""Kernels for the passes over the rows that expansions need."""
