"""Panels of the stationary points, and of the coupling that they give."""

import numpy as np
from matplotlib.axes import Axes

from iec.analysis.asymptotics import contributes, flat_coupling, period_in_planes
from iec.analysis.barrier import is_barrier
from iec.plots.coupling import CONTACT
from iec.plots.panel import THICKNESS_LABEL, Panel, Series, images_of, zone_frame
from iec.results.data import Results


def _total(ax: Axes, series: Series) -> None:
    results = series.results
    planes = results["asymptotics/N"]
    shown = planes >= min(CONTACT, planes[-1])
    scale = 1e3 * planes**2
    if "coupling/J" in results:
        coupling, _, known = flat_coupling(results)
        full = np.where(known, scale * coupling, np.nan)
        whole = shown & (planes % 1 == 0)
        name = "full, without roughness" if "coupling/ideal_J" in results else "full"
        colour = series.colour if series.label else "black"
        ax.plot(planes[shown], full[shown], color="0.55", linewidth=0.6, linestyle="--")
        ax.plot(planes[whole], full[whole], "s", color=colour, label=series.named(name))
    if contributes(results):
        asymptote = scale * results["asymptotics/J"]
        ax.plot(planes[shown], asymptote[shown], color=series.colour, label=series.named("stationary phase"))
    elif not series.label:
        ax.set_title("no stationary point contributes")
    ax.margins(y=0.2)
    if ax.lines:
        ax.legend(ncols=2, loc="upper left")
    ax.set(xlabel=THICKNESS_LABEL, ylabel="$N^2 J$ (mRy)")


def _place_of(results: Results, point: int) -> int:
    """The number of its k∥ among the distinct ones, which gives it one colour in every panel."""
    places = [tuple(k) for k in results["asymptotics/k_parallel"].round(4)]
    return list(dict.fromkeys(places)).index(places[point])


def _shares(ax: Axes, series: Series) -> None:
    results = series.results
    planes = results["asymptotics/N"]
    parts = 1e3 * planes**2 * results["asymptotics/J_by_point"][0]
    for index in np.argsort(-np.nan_to_num(np.abs(parts).max(axis=1)))[:6]:
        if np.isfinite(parts[index]).all():
            label = f"{results['asymptotics/period'][index]:.2f} ({period_in_planes(results)[index]:.2f})"
            colour = f"C{_place_of(results, index)}"
            repeats = sum(line.get_color() == colour for line in ax.lines)
            ax.plot(planes, parts[index], ("-", "--", ":")[repeats % 3], color=colour, label=label)
    if ax.lines:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.4 * (high - low))  # room for the legend
        ax.legend(ncols=2, loc="upper center", title="Period in Å (planes)", title_fontsize="small")
    ax.set(xlabel=THICKNESS_LABEL, ylabel="$N^2 J$ of each period (mRy)")


def _points(ax: Axes, series: Series) -> None:
    results = series.results
    zone_frame(ax, results)
    periods: dict[tuple[float, ...], list[str]] = {}
    for k, period in zip(results["asymptotics/k_parallel"], results["asymptotics/period"], strict=True):
        periods.setdefault(tuple(k.round(4)), []).append(f"{period:.2f}")
    for number, (k, labels) in enumerate(periods.items()):
        images = images_of(results, np.array(k))
        label = (
            ",\n".join(", ".join(labels[i : i + 2]) for i in range(0, len(labels), 2)) + " Å" if number < 12 else None
        )
        ax.plot(
            *(images @ results["stack/plane_axes"].T).T,
            "os^"[number % 3],  # there may be more points than colours
            markersize=4,
            clip_on=False,
            zorder=4,
            label=label,
        )
    if periods:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0)


def _of_metal(results: Results) -> int:
    return int(not is_barrier(results))


PANELS = {
    "asymptotics": Panel("asymptotics/J", _total, overlay=True, copies=_of_metal),
    "periods": Panel("asymptotics/J_by_point", _shares, copies=_of_metal),
    "points": Panel("asymptotics/k_parallel", _points, copies=_of_metal),
}
