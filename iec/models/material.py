"""What occupies a plane, before any model is asked about it."""

# Names with their concentrations, in alphabetical order. A pure material has one entry.
Composition = tuple[tuple[str, float], ...]


def formula(composition: Composition) -> str:
    """Such as Co, or Cu90Ni10."""
    if len(composition) == 1:
        return composition[0][0]
    return "".join(f"{name}{100 * fraction:.3g}" for name, fraction in composition)
