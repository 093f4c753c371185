"""Batched small-matrix algebra, free of physics.

`plain` defines each operation in NumPy. `tuned` has the same functions, compiled by Numba with the
matrices of a batch interleaved across SIMD lanes.
"""
