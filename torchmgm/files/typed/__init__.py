"""Formats that store their own types, each read through its own library."""
