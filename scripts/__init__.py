"""Validation and benchmarks, run by `make validate` and `make bench`."""
