"""Readers of materials, and of the layers on one side of a stack."""

from dataclasses import dataclass
from typing import Any

from iec.deck import limits, values
from iec.models.material import Composition

SUM_TOLERANCE = 1.5e-3  # lets three thirds be written as 0.333 each


def material_name(name: str) -> str:
    """In the letter case of a chemical symbol."""
    return values.fold(values.text(name)).capitalize()


def composition(value: Any) -> Composition:
    """A name, or a table of concentrations."""
    if isinstance(value, str):
        return ((material_name(value), 1.0),)
    if not isinstance(value, dict) or not value:
        raise ValueError('Give a name such as "Cu", or concentrations such as { Cu = 0.9, Ni = 0.1 }.')
    fractions = {material_name(name): values.number("", 0, 100)(x) for name, x in value.items()}
    total = sum(fractions.values())
    if len(fractions) < len(value):
        raise ValueError("A component is given twice. Keep one.")
    if abs(total - 1) > SUM_TOLERANCE:
        raise ValueError(f"The concentrations sum to {total:g}. Give fractions that sum to 1.")
    present = sorted((name, x) for name, x in fractions.items() if x > 0)
    scale = total if abs(total - 1) > 1e-12 else 1.0
    return ((present[0][0], 1.0),) if len(present) == 1 else tuple((name, x / scale) for name, x in present)


def composition_as_toml(material: Composition) -> Any:
    return material[0][0] if len(material) == 1 else dict(material)


@dataclass(frozen=True)
class Layer:
    """`planes` is None for a semi-infinite layer."""

    material: Composition
    planes: int | None = None


def _layer(value: Any) -> Layer:
    if not isinstance(value, dict) or not {"material", "planes"} & set(map(values.fold, value)):
        return Layer(composition(value))
    table = values.keys(value, ("material", "planes"))
    if "material" not in table:
        raise ValueError('A layer needs its material, as in { material = "Co", planes = 5 }.')
    planes = values.integer(1, limits.PLANES)(table["planes"]) if "planes" in table else None
    return Layer(composition(table["material"]), planes)


def side(value: Any) -> tuple[Layer, ...]:
    """A material, or a list of layers from the outside in."""
    layers = values.listed(_layer, limits.LAYERS)(value if isinstance(value, list) else [value])
    if layers[0].planes is not None:
        raise ValueError(
            "The first layer is semi-infinite, so it takes no planes. For a finite magnet put a substrate "
            'before it: [{ material = "Cu" }, { material = "Co", planes = 5 }].'
        )
    if any(layer.planes is None for layer in layers[1:]):
        raise ValueError('Every layer after the first needs its planes, as in { material = "Co", planes = 5 }.')
    if sum(layer.planes or 0 for layer in layers) > limits.PLANES:
        raise ValueError(f"A side is limited to {limits.PLANES:,} finite planes. Make it thinner.")
    return layers


def side_as_toml(layers: tuple[Layer, ...]) -> Any:
    if len(layers) == 1:
        return composition_as_toml(layers[0].material)
    return [
        {"material": composition_as_toml(layer.material)} | ({"planes": layer.planes} if layer.planes else {})
        for layer in layers
    ]
