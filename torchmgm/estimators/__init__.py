"""The public estimators. They check arguments and assemble results, and do no numerics."""
