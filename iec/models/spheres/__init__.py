"""Atomic spheres, and their self-consistency, which LMTO and KKR share."""
