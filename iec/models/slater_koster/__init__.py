"""Orthogonal two-centre tight binding (Slater and Koster 1954)."""
