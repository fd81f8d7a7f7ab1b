"""The estimators that fit a model to many sets of rows."""
