"""Batched small-matrix algebra, free of physics.

There are three *algebras*, with the same functions. `plain` defines them in NumPy. `tuned` runs one at a time as
machine code. `recorded` runs none, but writes them into a `Program`, which one compiled call then runs from end to end.
"""
