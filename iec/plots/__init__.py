"""Figures made from results files. Each module named in `figure.TOPICS` has a dictionary of `PANELS`."""
