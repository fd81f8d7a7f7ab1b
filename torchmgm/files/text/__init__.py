"""Delimited text as people save it. Sheets are read as such text too."""
