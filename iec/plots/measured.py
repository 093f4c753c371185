"""The panel of a measured curve, with the calculation fitted to it."""

import numpy as np
from matplotlib.axes import Axes

from iec.analysis.measured.fit import Fit, fitted
from iec.plots.coupling import name_signs
from iec.plots.panel import Panel, Series


def _fit(ax: Axes, series: Series) -> None:
    assert series.options.measured
    fit = fitted(series.results, series.options.measured)
    if not ax.lines:
        _measurement(ax, fit)
    spread, offset, scale = fit.values
    along = np.linspace(fit.thickness[fit.used].min(), fit.thickness[fit.used].max(), 400)
    values = f"spread {spread:.2g} Å, offset {offset:.2g} Å, scale {scale:.2g}".replace("-", "−")
    ax.plot(along, fit(along), color=series.colour, label=series.named(values) if series.label else "fit")
    if not series.label:
        ax.set_title(values)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 1.0), ncols=2, columnspacing=1)


def _measurement(ax: Axes, fit: Fit) -> None:
    """The points set the scale, since the fit may grow without bound below the thinnest."""
    ax.errorbar(fit.thickness, fit.coupling, fit.error, fmt="o", color="black", elinewidth=0.5, label="measured")
    ax.axhline(0, color="0.6", linewidth=0.5, zorder=0)
    low = min(fit.coupling.min(), 0)
    high = max(fit.coupling.max(), 0)
    ax.set_ylim(low - 0.2 * (high - low), high + 0.3 * (high - low))
    ax.set(xlabel="Nominal spacer thickness (Å)", ylabel="$J$ (mJ/m²)")
    name_signs(ax, top=0.86)


PANELS = {"fit": Panel("coupling/J", _fit, overlay=True)}
