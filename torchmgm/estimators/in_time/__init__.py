"""Estimators for rows that follow one another, or that lie along some number."""
