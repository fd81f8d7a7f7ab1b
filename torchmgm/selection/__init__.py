"""The ways to choose edges, one to a file."""
