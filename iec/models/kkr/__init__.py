"""Screened KKR in atomic spheres. docs/kkr.md derives it."""
