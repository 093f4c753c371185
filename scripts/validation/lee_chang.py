"""Lee and Chang (1995)."""

from collections.abc import Iterator

import numpy as np

from scripts.validation.common import REFERENCE, Row, cases, listing


def rows() -> Iterator[Row]:
    faces = dict(zip(("001", "110", "111"), cases("lee_chang_faces"), strict=True))
    for name, row in REFERENCE["stationary_points"]["lee-chang1995"].items():
        results, (paper, independent) = faces[name[:3]], zip(row["period_angstrom"], row["delta_r"], strict=True)
        index = np.abs(results["asymptotics/period"] - independent[0]).argmin()
        period, delta_r = results["asymptotics/period"][index], results["asymptotics/delta_r"][index]
        met = abs(period / independent[0] - 1) < 0.02 and abs(delta_r - independent[1]) < 0.015
        reference = f"{listing(paper)} (independent: {listing(independent, 'g')})"
        yield Row(f"Table II, {name}: period (Å) and |Δr|", reference, f"{period:.2f}, {delta_r:.3f}", met)
    strengths = []
    for case in cases("lee_chang_alloy"):
        longest = case["asymptotics/period"].argmax()
        strengths.append(case["asymptotics/weight"][longest] * case["asymptotics/delta_r"][longest] ** 2)
    steep, flat = (row[1:] / row[0] for row in np.reshape(strengths, (2, -1)))
    yield Row(
        "Fig. 7, (111): strength at 10, 20, 30% Ni over pure Cu",
        "rises",
        listing(steep),
        np.all(np.diff([1, *steep]) > 0),
    )
    yield Row("Fig. 7, (110): the same", "rises very little", listing(flat), 1 < flat[-1] < steep[-1])
