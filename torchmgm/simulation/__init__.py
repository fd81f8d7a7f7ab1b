"""Random graphs, samplers and recovery scores."""
