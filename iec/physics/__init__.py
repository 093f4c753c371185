"""The quantities of the papers, as pure functions of a stack."""
