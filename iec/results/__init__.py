"""The results format: named arrays in memory, and in HDF5."""
