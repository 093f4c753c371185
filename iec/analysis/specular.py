"""Whether a result is only the specular part of its quantity."""

import tomllib
from typing import Any

from iec.results.data import Results

NOTE = "Specular part only: the diffuse scattering by the alloy, which changes k∥, is left out, and may be the larger."

OF_PROBABILITIES = "Tr t†t is the specular part. The conductance also has the diffuse part, which changes k∥."


def probabilities_are_partial(results: Results) -> bool:
    """Those of [transmission], at each k∥."""
    return specular_only(results, "transmission") or "transmission/conductance_diffuse" in results


def caveats(results: Results) -> list[str]:
    """For a table of [transmission]."""
    if specular_only(results, "transmission"):
        return [NOTE]
    return [OF_PROBABILITIES] if probabilities_are_partial(results) else []


def specular_only(results: Results, task: str) -> bool:
    """For "transmission" or "reflection". Files of release 0.1 do not say, so there the deck tells."""
    if f"{task}/specular_only" in results:
        return bool(results[f"{task}/specular_only"])
    deck = tomllib.loads(results.deck)
    stack = deck["stack"]
    disorder = deck.get("disorder", {})
    sides = ["left"] if task == "transmission" else ["left", "right"]
    mixing = disorder.get("interdiffusion", 0)
    mixed = any(mixing.get(side) for side in sides) if isinstance(mixing, dict) else bool(mixing)
    alloyed = any(_has_alloy(stack.get(key)) for key in ("spacer", *sides))
    return disorder.get("alloy", "cpa") == "cpa" and (mixed or alloyed)


def _has_alloy(entry: Any) -> bool:
    """Of a material, or a list of layers, as a stored deck writes them."""
    if isinstance(entry, list):
        return any(_has_alloy(layer["material"]) for layer in entry)
    return isinstance(entry, dict) and sum(share > 0 for share in entry.values()) > 1
