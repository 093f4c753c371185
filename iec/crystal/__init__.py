"""Cubic lattices, their faces, symmetry and meshes. Lengths are in units of a, wave vectors of 2π/a."""
