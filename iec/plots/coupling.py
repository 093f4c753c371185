"""Panels of the coupling: J(N), N²J, its spectrum, the k∥ map and the angle dependence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from iec.analysis import fourier
from iec.analysis.barrier import is_barrier, resolved
from iec.analysis.coupling import scaled_window, surviving, waves
from iec.analysis.lengths import per_area, spacing, thickness
from iec.analysis.origins import stationary_points
from iec.analysis.spectrum import resolution, transform
from iec.plots.panel import THICKNESS_LABEL, Panel, Series, images_of, zone_map
from iec.results.data import Results
from iec.units import Array

CONTACT = 3  # planes. Thinner spacers couple so strongly that they say little of the rest
_STRONGER = 5.0  # times the oscillation, beyond which a linear scale would flatten it


def _curve(ax: Axes, series: Series, along: Array, factor: Array | float) -> None:
    """With a point and its error at each whole number of planes, unless it is averaged over a growth front."""
    planes, coupling, error = (series.results[f"coupling/{name}"] for name in ("N", "J", "error"))
    whole = (planes % 1 == 0) | (len(planes) == 1)
    coupling = factor * coupling
    error = factor * np.where(np.isfinite(error), error, np.nan)  # no bar where there is no estimate
    ax.plot(along, coupling, color=series.colour, label=series.label)
    ax.errorbar(along[whole], coupling[whole], error[whole], fmt="o", color=series.colour)
    ax.axhline(0, color="0.6", linewidth=0.5, zorder=0)


def _linear_range(planes: Array, coupling: Array) -> float:
    """A round number about as large as the oscillation, once the thinnest quarter of the spacers is passed."""
    turns = np.flatnonzero(np.diff(np.sign(np.diff(coupling)))) + 1
    turns = turns[planes[turns] >= max(CONTACT, planes[-1] / 4)]
    size = max(np.abs(coupling[turns] if len(turns) else coupling).max(), 1e-12)
    steps = 10 ** np.floor(np.log10(size)) * np.array([1, 2, 5, 10])
    return float(steps[steps > 0.9 * size][0])


def _signed_scale(ax: Axes, linear: float, largest: float) -> None:
    """Linear as far as the oscillation goes. If a thin spacer is far stronger, it is logarithmic beyond, and shaded."""
    for shade in list(ax.patches):
        shade.remove()
    if largest < _STRONGER * linear:
        ax.set(yscale="linear", ylim=(-1.25 * largest, 1.25 * largest))
        return
    limit = 2.5 * largest
    ax.set_yscale("symlog", linthresh=linear, linscale=max(1, 0.9 * np.log10(limit / linear)))
    decades = 10.0 ** np.arange(np.floor(np.log10(linear)), np.log10(limit))
    beyond = np.outer(decades, [1, 2, 5] if limit < 20 * linear else [1]).ravel()
    ticks = np.array([linear / 2, linear, *beyond[(beyond > 1.9 * linear) & (beyond < limit)]])
    ticks = np.concatenate([-ticks[::-1], [0], ticks])
    ax.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    ax.minorticks_off()
    for sign in (1, -1):
        ax.axhspan(sign * linear, sign * limit, color="0.94", zorder=0, linewidth=0)
    ax.set_ylim(-limit, limit)


def _opposite_axes(ax: Axes, results: Results) -> None:
    """Planes and mRy, for as long as they are the same for all series. The second needs a linear scale."""
    length = spacing(results)
    energy = 1e-3 * per_area(results)
    if not ax.child_axes:
        top = ax.secondary_xaxis("top", functions=(lambda x: np.divide(x, length), lambda n: np.multiply(n, length)))
        top.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        top.set(xlabel="$N$ (planes)", gid=f"{length:.6g}")
        right = ax.secondary_yaxis(
            "right", functions=(lambda j: np.divide(j, energy), lambda j: np.multiply(j, energy))
        )
        right.set(ylabel="$J$ (mRy/atom)", gid=f"{energy:.6g}")
    planes, per_atom = ax.child_axes
    planes.set_visible(planes.get_visible() and planes.get_gid() == f"{length:.6g}")
    per_atom.set_visible(
        per_atom.get_visible() and per_atom.get_gid() == f"{energy:.6g}" and ax.get_yscale() == "linear"
    )
    ax.tick_params(which="both", top=not planes.get_visible(), right=not per_atom.get_visible())


def name_signs(ax: Axes, top: float = 0.96) -> None:
    for y, side, words in ((top, "top", "antiferromagnetic"), (0.04, "bottom", "ferromagnetic")):
        ax.text(0.97, y, words, transform=ax.transAxes, ha="right", va=side, color="0.45", style="italic")


def _coupling(ax: Axes, series: Series) -> None:
    results = series.results
    planes = results["coupling/N"]
    along = thickness(results, planes)
    coupling = per_area(results) * results["coupling/J"]
    first = not ax.lines
    if is_barrier(results) and coupling.all() and (first or ax.get_yscale() == "log"):
        _decay(ax, series, along, coupling)
    else:
        linear = max(_linear_range(planes, coupling), float(ax.get_gid() or 0))
        ax.set_gid(repr(linear))  # for the next series
        _curve(ax, series, along, per_area(results))
        largest = max(np.abs(line.get_ydata()).max(initial=1e-12) for line in ax.lines)
        _signed_scale(ax, linear, largest)
        ax.set_ylabel("$J$ (mJ/m²)" + ", logarithmic where grey" * (ax.get_yscale() != "linear"))
        if first:
            name_signs(ax)
    ax.set_xlabel("Spacer thickness (Å)")
    _opposite_axes(ax, results)


def _decay(ax: Axes, series: Series, along: Array, coupling: Array) -> None:
    """Across an insulator: |J| on a logarithmic scale, beside what the complex bands give."""
    results = series.results
    error = per_area(results) * np.where(np.isfinite(results["coupling/error"]), results["coupling/error"], 0)
    for sign, face, name in ((1, series.colour, "antiferromagnetic"), (-1, "white", "ferromagnetic")):
        if (own := sign * coupling > 0).any():
            style: Any = {"color": series.colour, "markerfacecolor": face, "markersize": 4, "label": series.named(name)}
            ax.errorbar(along[own], np.abs(coupling[own]), error[own], fmt="o", **style)
    law = np.exp(-2 * results["stack/barrier/decay"] * along) / along**2
    through = np.flatnonzero(resolved(results))[-1:] if resolved(results).any() else [0]
    label = None if series.label else r"$\exp(-2\kappa D)/D^2$"
    ax.plot(along, law * np.abs(coupling / law)[through], "--", color=series.colour, linewidth=0.6, label=label)
    ax.set(yscale="log", ylabel="$|J|$ (mJ/m²)")


def _scaled(ax: Axes, series: Series) -> None:
    planes = series.results["coupling/N"]
    _curve(ax, series, planes, 1e3 * planes**2.0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=THICKNESS_LABEL, ylabel="$N^2 J$ (mRy)")


def _spectrum(ax: Axes, series: Series) -> None:
    planes, values, _ = scaled_window(series.results, series.options)
    ax.set(xlabel=r"$q = 2\pi$/period (1/plane)", ylabel="Amplitude of $N^2 J$ (mRy)", xlim=(0, np.pi))
    if len(planes) < fourier.FEWEST_POINTS:
        ax.text(0.5, 0.5, "too few thicknesses", transform=ax.transAxes, ha="center", color="0.45")
        return
    q, spectrum = transform(planes, values)
    spectrum = spectrum * surviving(series.results, q)
    ax.plot(q, 1e3 * np.abs(spectrum), color=series.colour, label=series.label)
    ax.margins(y=0.2)
    found = [] if series.label else waves(series.results, series.options)
    for wave in found:
        near = np.abs(q - wave.q) < max(resolution(planes), 0.25)  # the width of a label
        peak = (wave.q, 1e3 * np.abs(spectrum[near]).max())
        text = f"{wave.period:.2f} ± {max(wave.period_error, 0.01):.2f}\nplanes"
        if wave.harmonic > 1:
            text = f"harmonic {wave.harmonic}\nof {wave.fundamental:.2f}"
        elif np.isfinite(wave.alias_of):
            text = f"alias\nof {wave.alias_of:.2f}"
        side = "right" if wave.q > 0.85 * np.pi else "left" if wave.q < 0.15 * np.pi else "center"
        ax.annotate(text, peak, (0, 3), textcoords="offset points", ha=side, fontsize="small")


def _map(ax: Axes, series: Series) -> None:
    results = series.results
    planes = results["coupling/N"]
    if series.planes is None:  # the strongest antiferromagnetic peak, or else the strongest J
        coupling = results["coupling/J"]
        index = int(np.argmax((coupling if coupling.max() > 0 else -coupling) - (planes < CONTACT)))
    else:
        index = int(np.abs(planes - series.planes).argmin())
    values = per_area(results) * results["coupling/k_resolved"][:, index]
    limit = np.abs(values).max() or 1.0
    label = rf"$J(k_\parallel)$ at {thickness(results, planes)[index]:.1f} Å, $N$ = {planes[index]:.3g} (mJ/m²)"
    k = results["coupling/k_parallel"]
    zone_map(ax, results, k, values, label, smooth=True, cmap="RdBu_r", vmin=-limit, vmax=limit)
    points = stationary_points(results)[0]
    if len(points):
        images = images_of(results, points).reshape(-1, 3) @ results["stack/plane_axes"].T
        style: Any = {"markerfacecolor": "none", "markeredgecolor": "black", "markeredgewidth": 0.5, "markersize": 4}
        ax.plot(*np.unique(images.round(6), axis=0).T, "o", clip_on=False, zorder=4, **style)
        ax.set_title("○ stationary points")


def _angles(ax: Axes, series: Series) -> None:
    results = series.results
    theta = np.linspace(0, np.pi, 91)
    for index, planes in list(enumerate(results["coupling/N"]))[:: -(-len(results["coupling/N"]) // 6)]:
        first = results["coupling/J1"][index]
        second = results["coupling/J2"][index]
        fit = first * (1 - np.cos(theta)) + second * np.sin(theta) ** 2
        (line,) = ax.plot(np.degrees(theta), 1e3 * fit, label=f"$N$ = {round(planes, 2):g}")
        ax.plot(results["coupling/angle"], 1e3 * results["coupling/energy"][:, index], "o", color=line.get_color())
    ax.set(
        xlabel=r"$\theta$ (degrees); lines are $J_1$ and $J_2$",
        ylabel=r"$\Omega(\theta) - \Omega(0)$ (mRy/atom)",
    )
    ax.set_xticks(np.arange(0, 181, 45))


def _enough_thicknesses(results: Results) -> int:
    return int(len(results["coupling/N"]) >= fourier.FEWEST_POINTS and not is_barrier(results))


PANELS = {
    "coupling": Panel("coupling/J", _coupling, overlay=True),
    "scaled": Panel("coupling/J", _scaled, overlay=True, unasked=lambda results: not is_barrier(results)),
    "spectrum": Panel("coupling/J", _spectrum, overlay=True, copies=_enough_thicknesses),
    "map": Panel("coupling/k_resolved", _map),
    "angles": Panel("coupling/J2", _angles),
}
