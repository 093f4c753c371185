"""The warnings of a run, each with the cases of the sweep in which it arose."""

_NAMED_CASES = 4  # beyond these a warning only counts its cases


def warning_lines(heard: list[list[str]], labels: list[str]) -> list[str]:
    """Each message `heard` in the cases, once. One that did not arise in all names its own by their `labels`."""
    cases: dict[str, set[int]] = {}
    for case, messages in enumerate(heard):
        for message in messages:
            cases.setdefault(message, set()).add(case)
    lines = []
    for message, numbers in cases.items():
        named = [labels[number] for number in sorted(numbers)[:_NAMED_CASES]]
        if len(numbers) > _NAMED_CASES:
            named.append(f"and in {len(numbers) - _NAMED_CASES} more cases")
        lines.append(message if len(numbers) == len(labels) else f"{message} (Arose with {'; '.join(named)}.)")
    return lines
