"""What several couplings show together: the trend of their main oscillation, and whether it factorises.

With N²J = Im(Z exp(iqN)), Kudrnovský et al. (2001, Eqs. 4 and 5) find that Z = Z₁Z₂, one factor a side.
"""

import json
import tomllib
from dataclasses import dataclass
from typing import Any

import numpy as np

from iec.analysis.coupling import scaled_window, waves
from iec.analysis.table import Column, Options, Table
from iec.results.data import Results
from iec.units import Array

Cases = list[tuple[dict[str, Any], Results]]


@dataclass(frozen=True)
class Trend:
    """The strongest oscillation of each case that has one. `z` is A exp(iφ) in the middle of the window."""

    cases: Cases
    period: Array
    damping: Array
    z: Array

    @property
    def phase_shift(self) -> Array:
        """From the first case, without jumps of 2π."""
        return np.unwrap(np.angle(self.z / self.z[0]))


def trend(cases: Cases, options: Options) -> Trend | None:
    """Phases are compared mid-window, where an error in the period does not move them."""
    found = [(case, strongest[0]) for case in cases if (strongest := waves(case[1], options))]
    if len(found) < 2:
        return None
    middle = np.mean([scaled_window(case[1], options)[0].mean() for case, _ in found])
    period, amplitude, phase, damping = np.array([list(vars(wave).values()) for _, wave in found]).T
    return Trend(
        [case for case, _ in found], period, damping, amplitude * np.exp(1j * (phase + 2 * np.pi * middle / period))
    )


def tables(cases: Cases, options: Options) -> list[Table]:
    if len(cases) < 2 or (found := trend(cases, options)) is None:
        return []
    keys = dict.fromkeys(key for labels, _ in found.cases for key in labels)
    leading = [Column(key, key, [labels.get(key) for labels, _ in found.cases], "g") for key in keys]
    columns = [
        Column("period_planes", "period (planes)", found.period, ".3f"),
        Column("amplitude_mRy", "A (mRy)", 1e3 * np.abs(found.z)),
        Column("amplitude_ratio", "A / first", np.abs(found.z / found.z[0]), ".3f"),
        Column("phase_shift_rad", "phase − first (rad)", found.phase_shift, ".3f"),
        Column("damping_per_plane", "κ (1/plane)", found.damping, ".4f"),
    ]
    return [Table("trend", "The strongest oscillation", leading + columns), *_factorisation(found, leading)]


def _factorisation(found: Trend, leading: list[Column]) -> list[Table]:
    """For cases that share all but their sides, Z of each unequal stack against √(Z₁₁ Z₂₂) of the equal ones."""
    decks = [tomllib.loads(case.deck) for _, case in found.cases]
    sides = [tuple(json.dumps(deck["stack"].pop(side)) for side in ("left", "right")) for deck in decks]
    rest = [(deck["model"], deck["stack"], deck["conditions"], deck.get("disorder")) for deck in decks]
    rows, ratios, members = [], [], []
    for index, (left, right) in enumerate(sides):
        equal = {
            sides[i][0]: found.z[i] for i in range(len(sides)) if sides[i][0] == sides[i][1] and rest[i] == rest[index]
        }
        if left != right and left in equal and right in equal:
            ratio = found.z[index] / np.sqrt(equal[left] * equal[right])
            rows.append(index)
            members.append([json.dumps([side, rest[index]]) for side in (left, right)])
            ratios.append(ratio * np.sign(ratio.real))  # a side's factor is known only up to its sign
    if not rows:
        return []
    columns = [
        *(Column(c.key, c.heading, [c.values[row] for row in rows], c.style) for c in leading),
        Column("modulus_ratio", "|Z / Z₁Z₂|", np.abs(ratios), ".3f"),
        Column("phase_difference_rad", "arg(Z / Z₁Z₂)", np.angle(ratios), ".3f"),
        Column("deviation", "|Z / Z₁Z₂ − 1|", np.abs(np.subtract(ratios, 1)), ".3f"),
    ]
    rms = np.sqrt(np.mean(np.abs(np.subtract(ratios, 1)) ** 2))
    fitted = fitted_misfit(members, ratios)
    note = f"It holds to {rms:.1%} r.m.s., and to {fitted:.1%} with the factors fitted by least squares."
    return [Table("factorisation", "Factorisation Z = Z₁Z₂", columns, [note])]


def fitted_misfit(members: list[list[str]], ratios: list[complex]) -> float:
    """The r.m.s. error of Z over all stacks, equal and unequal, once each side's factor is fitted."""
    sides = sorted({side for pair in members for side in pair})
    design = np.vstack([[[side in pair for side in sides] for pair in members], 2 * np.eye(len(sides))])
    errors = np.append(np.log(ratios), np.zeros(len(sides)))
    return float(np.sqrt(np.mean(np.abs(errors - design @ np.linalg.lstsq(design, errors)[0]) ** 2)))
