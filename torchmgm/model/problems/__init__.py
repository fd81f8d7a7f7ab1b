"""Pose the node regressions of a table to the solver."""
