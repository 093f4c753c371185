"""Self-consistent planes near an interface or a surface, between semi-infinite crystals."""
