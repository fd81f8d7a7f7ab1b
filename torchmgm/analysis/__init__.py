"""The questions that follow a graph."""
