"""The parts of `make bench`. Each yields (quantity, value) pairs."""
