"""The deck format: decoding, validation, overrides and sweeps. Nothing here computes."""
