"""What Numba compiles. A run whose machine code is in the cache imports none of this.

Nothing here allocates, so the machine code needs no runtime. The same source serves single and double precision.
"""
