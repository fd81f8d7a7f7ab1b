"""The mixed graphical model: node regressions, canonical parameters, edges and prediction."""
