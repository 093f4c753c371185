"""A measured curve: reading it as it was saved, and fitting the calculation to it."""
