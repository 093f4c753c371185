"""The metals that atomic spheres can treat, and their shells."""

from dataclasses import dataclass

_ROWS = {
    12: "Mg Al",
    21: "Sc Ti V Cr Mn Fe Co Ni Cu Zn",
    39: "Y Zr Nb Mo Tc Ru Rh Pd Ag Cd",
    57: "La",
    71: "Lu Hf Ta W Re Os Ir Pt Au Hg",
}
ATOMIC_NUMBER = {symbol: first + i for first, row in _ROWS.items() for i, symbol in enumerate(row.split())}

VACUUM = "Vacuum"  # as a deck's materials are spelled once they are read. Its spheres are empty
OXYGEN = "O"  # which only MgO has

# The moments in μB from which self-consistency starts, unless a deck says otherwise. Others start at zero.
STARTING_MOMENT = {"Fe": 2.6, "Co": 1.8, "Ni": 0.7}
# Beside a magnet these find their own sign. Without one, symmetry would keep them at zero, so as a minority they
# start from these. As the majority they order antiferromagnetically, which only a deck can describe.
LONE_MOMENT = {"Mn": 3.0, "Cr": 3.0}

# Closed shells (n, l), in the order in which they join the core.
_CORE = ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 0), (4, 1), (4, 2), (5, 0), (5, 1), (4, 3))
_CORE_SIZES = (2, 10, 18, 36, 54, 68)  # electrons in the cores of He, Ne, Ar, Kr and Xe, and of Xe with a full 4f shell


@dataclass(frozen=True)
class Element:
    symbol: str

    @property
    def number(self) -> int:
        return (ATOMIC_NUMBER | {VACUUM: 0, OXYGEN: 8})[self.symbol]

    @property
    def valence(self) -> int:
        return self.number - max((size for size in _CORE_SIZES if size < self.number), default=0)

    @property
    def core(self) -> dict[tuple[int, int], float]:
        """The electrons in each core shell."""
        shells: dict[tuple[int, int], float] = {}
        for n, degree in _CORE:
            if sum(shells.values()) < self.number - self.valence:
                shells[n, degree] = 2.0 * (2 * degree + 1)
        return shells

    def nodes(self, degree: int) -> int:
        """Those of the valence wave with this l: one for each core shell beneath it."""
        return sum(shell[1] == degree for shell in self.core)
