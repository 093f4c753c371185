"""Short names for the cases of a sweep."""

from typing import Any


def swept_values(swept: dict[str, Any]) -> list[str]:
    """Each as "key = value", with the key cut to its last part unless another key ends alike."""
    ends = [key.split(".")[-1] for key in swept]
    keys = [end if ends.count(end) == 1 else key for key, end in zip(swept, ends, strict=True)]
    values = [f"{value:.12g}" if isinstance(value, float) else value for value in swept.values()]
    return [f"{key} = {value}" for key, value in zip(keys, values, strict=True)]
