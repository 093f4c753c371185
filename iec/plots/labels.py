"""Legend entries that tell files and cases apart."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from iec.plots.panel import Series, plain_text

_LONGEST = 60  # characters


def file_names(files: list[Series]) -> list[str]:
    """The first way of naming the files that gives each its own name. Their `label` is their path."""
    for names in _namings(files):
        if all(names) and len(set(names)) == len(files):
            return names
    return [f"{PurePath(file.label).stem[:_LONGEST]} ({number})" for number, file in enumerate(files, start=1)]


def _namings(files: list[Series]) -> Iterator[list[str]]:
    """By their titles, their stems, and then ever more of their paths."""
    paths = [PurePath(file.label) for file in files]
    yield [file.results.title[:_LONGEST] for file in files]
    yield [path.stem[:_LONGEST] for path in paths]
    for count in range(1, max(len(path.parts) for path in paths) + 1):
        tails = [str(PurePath(*path.parts[-count:])) for path in paths]
        yield [tail if len(tail) <= _LONGEST else f"{tail[: _LONGEST // 2]}…{tail[-_LONGEST // 2 :]}" for tail in tails]


def swept_values(swept: dict[str, Any]) -> list[str]:
    """Each as "key = value", with the key cut to its last part unless another key ends alike."""
    ends = [key.split(".")[-1] for key in swept]
    keys = [end if ends.count(end) == 1 else key for key, end in zip(swept, ends, strict=True)]
    values = [f"{value:.12g}" if isinstance(value, float) else value for value in swept.values()]
    return [f"{key} = {value}" for key, value in zip(keys, values, strict=True)]


def legend_text(label: str) -> str:
    """Matplotlib hides a label that starts with an underscore, but not one after a zero-width space."""
    return plain_text(f"\u200b{label}" if label.startswith("_") else label)
