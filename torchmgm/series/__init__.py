"""Rows in time.

`clock` reads days and times, and `timeline` says which row follows which. For a temporal graph,
`baselines` takes out subjects' means and trends, `short_series` undoes the bias of that, `arrows`
tests each lag, `layers` makes the tables of the other two graphs, and `forecasts` predicts. For a
graph that varies, `drift` takes out the means, `changes` tests each pair, and `points` follows it.
"""
