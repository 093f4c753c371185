"""The panels that show the stack from the side, and its self-consistent planes."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Circle

from iec.plots.panel import Panel, Series, plain_text
from iec.results.data import Results

_DRAWN_RADIUS = 0.55  # of the atomic sphere: whole spheres overlap, and would hide the stacking
_HEIGHT = 0.5  # of the stack's length, which fills a panel
_VACUUM = "Vacuum"  # as a side view names it
_PLAIN = {_VACUUM: "vacuum", "MgO": "MgO"}  # the layers whose lattice goes without saying
_LEAST_ROWS = 3
_MOST_ROWS = 12
_LABEL_LETTERS = 36  # about as many as fit across a panel that legends have narrowed


def _side_view(ax: Axes, series: Series) -> None:
    """Seen along the shortest translation of the planes, so that each circle is a row of atoms."""
    results = series.results
    position = results["stack/side_view/position"]
    radius = _DRAWN_RADIUS * results["stack/side_view/radius"]
    material = results.get("stack/side_view/element", results["stack/side_view/material"]).tolist()
    normal = np.cross(*results["stack/plane_axes"])
    sight, other = sorted(results["stack/basis"], key=lambda vector: round(np.linalg.norm(vector), 6))
    upwards = np.cross(normal, sight) / np.linalg.norm(sight)
    pitch = abs(other @ upwards)
    z = (position - position[results["stack/side_view/spacer"].argmax()]) @ normal
    lowest = ((position - position[0]) @ upwards / pitch).round(6) % 1
    rows = int(np.clip(_HEIGHT * np.ptp(z) / pitch, _LEAST_ROWS, _MOST_ROWS))
    colours = {name: f"C{number}" for number, name in enumerate(dict.fromkeys(material))}
    for plane, name in enumerate(material):
        circles = [Circle((z[plane], (lowest[plane] + row) * pitch), radius[plane]) for row in range(rows)]
        face, edge = ("none", "0.8") if name == _VACUUM else (colours[name], "black")
        ax.add_collection(PatchCollection(circles, facecolor=face, edgecolor=edge, linewidth=0.3))
    margin = 1.3 * radius.max()
    ax.set(aspect="equal", xlim=(z[0] - margin, z[-1] + margin))
    ax.set(ylim=(-margin, (rows - 1 + lowest.max()) * pitch + margin))
    ax.set(xlabel="Along the growth axis (Å)", ylabel="Along the planes (Å)")
    _label_layers(ax, results, z)


def _label_layers(ax: Axes, results: Results, z: np.ndarray) -> None:
    """Each run of like planes."""
    traits = [results[f"stack/side_view/{name}"].tolist() for name in ("material", "lattice", "spacer")]
    kinds = list(zip(*traits, strict=True))
    layers = [list(planes) for _, planes in itertools.groupby(range(len(z)), key=kinds.__getitem__)]
    firsts = (kinds[layer[0]] for layer in layers)
    _mark_layers(ax, z, layers, [_PLAIN.get(name, f"{lattice} {name}") for name, lattice, _ in firsts])


def _mark_layers(ax: Axes, z: np.ndarray, layers: list[list[int]], names: list[str]) -> None:
    """A name above each, and a line at each interface. Names that would collide are turned upright."""
    for layer in layers[1:]:
        ax.axvline((z[layer[0] - 1] + z[layer[0]]) / 2, color="0.5", linewidth=0.5, linestyle="--", zorder=0)
    middles = np.array([z[layer].mean() for layer in layers])
    labels = [plain_text(name) for name in names]
    widths = np.array([len(label) + 1 for label in labels]) * np.ptp(z) / _LABEL_LETTERS
    crowded = np.any(np.diff(middles) < (widths[1:] + widths[:-1]) / 2)
    ax.tick_params(top=False)
    top = ax.secondary_xaxis("top")
    top.set_xticks(middles, labels, rotation=90 if crowded else 0)
    top.tick_params(length=0)


def _several_crystals(results: Results) -> bool:
    """Whether the lattice, the spheres or the step between planes change anywhere."""
    lattices = set(results["stack/side_view/lattice"].tolist())
    steps = np.diff(results["stack/side_view/position"], axis=0)
    rises = steps @ np.cross(*results["stack/plane_axes"])
    # In one crystal the sideways steps are equal, but for a lattice vector. In hcp they alternate.
    changes = steps[1:] + steps[:-1] if lattices == {"hcp"} else steps[1:] - steps[:-1]
    fractional = changes @ np.linalg.pinv(results["stack/basis"])
    faulted = not np.allclose(fractional, np.rint(fractional), atol=1e-6)
    uneven = max(np.ptp(rises), np.ptp(results["stack/side_view/radius"])) > 1e-6
    return len(lattices) > 1 or faulted or bool(uneven)


def _profile(ax: Axes, series: Series) -> None:
    """Of the thickness that is asked for, or else of the thickest."""
    results = series.results
    planes = results["stack/planes/N"]
    row = (
        -1
        if series.planes is None or series.planes > planes[np.isfinite(planes)].max(initial=0)
        else np.abs(planes - series.planes).argmin()
    )
    present = np.isfinite(results["stack/planes/z"][row])
    heights, moments, charges = (results[f"stack/planes/{name}"][row][present] for name in ("z", "moment", "charge"))
    names = results.get("stack/planes/layer", results["stack/planes/material"])[row][present]
    z, first, plane = np.unique(heights.round(6), return_index=True, return_inverse=True)  # a plane may have two sites
    material = names[first].tolist()
    ax.plot(z, np.bincount(plane, moments), "o-", color="C0", label=r"moment ($\mu_B$)")
    ax.plot(z, np.bincount(plane, charges), "s-", color="C1", label="electrons gained")
    ax.axhline(0, color="0.6", linewidth=0.5, zorder=0)
    layers = [list(run) for _, run in itertools.groupby(range(len(material)), key=material.__getitem__)]
    _mark_layers(ax, z, layers, [material[layer[0]] for layer in layers])
    which = f"$N$ = {planes[row]:g}" if np.isfinite(planes[row]) else "a thick spacer"
    ax.set(xlabel=f"Along the growth axis (Å), for {which}")


PANELS = {
    "stack": Panel("stack/side_view/position", _side_view, unasked=_several_crystals),
    "planes": Panel("stack/planes/z", _profile),
}
