"""Draws, chunks, workers and checkpoints: the machinery of everything that refits."""
