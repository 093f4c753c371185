"""What the heading of a column says: its quantity and its unit."""

import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

from iec.units import PER_AREA, UNITS, per_area_unit


class Unit(NamedTuple):
    """One of it is `factor` times the unit of its `kind`: Å, planes, mJ/m², Ry per atom, or a share."""

    kind: str
    factor: float
    name: str


OF_THICKNESS = ("length", "planes")
OF_COUPLING = ("per area", "per atom")

_PLANES = r"ml|al|planes?|(mono|atomic)?layers?"
_SPELLED = {"ang": "Å", "aa": "Å", "a°": "Å", "angstroem": "Å", "nanometer": "nm", "nanometre": "nm"}
_ERROR = re.compile(r"err|±|\+/?-|sigma|σ|std|^s\.?d\.?\b|uncert|fehler|deviation|^(d|δ|∆|delta|u|s)[ _(]*(j|t\b|d\b)")
_THICKNESS = re.compile(r"thick|dicke|epaisseur|épaisseur|spacer|interlayer$|^[tdxn]($|[ _(])|^[td][a-z]{2,3}$")
_COUPLING = re.compile(r"^-?\s*\|?j($|[^a-z]|ex|iec|af|rkky|bl|int|inter|meas|exp)|coupl|kopplung|exchange|\biec\b")
_BILINEAR = re.compile(r"(^|\W|_)j[ _]?(1|bl)($|\W|_)")
_BIQUADRATIC = re.compile(r"(^|\W|_)j[ _]?(2|bq)($|\W|_)|biquad")


def _folded(text: str) -> str:
    return re.sub(r"[{}$\\]", "", unicodedata.normalize("NFKC", text)).strip().casefold()


def unit_of(text: str) -> Unit | None:
    """That which a text names, with or without brackets."""
    if name := per_area_unit(text.strip(" []")):
        return Unit("per area", PER_AREA[name], name)
    plain = re.sub(r"[\s()\[\]_.]", "", _folded(text))
    if re.fullmatch(_PLANES, plain):
        return Unit("planes", 1.0, "planes")
    if plain == "%":
        return Unit("share", 0.01, "%")
    length = _folded(_SPELLED.get(plain.removesuffix("s"), plain.removesuffix("s")))
    for name, factor in UNITS["length"].items():
        if _folded(name) == length:
            return Unit("length", factor, "Å" if factor == 1 else name)
    energy = re.sub("(/|per)(surface)?atom$", "", plain)
    for name, factor in UNITS["energy"].items():
        if _folded(name) == energy:
            return Unit("per atom", factor, f"{name} per atom")
    return None


@dataclass(frozen=True)
class Heading:
    """`text` is as written, and `name` is that in lower case, without its unit. `stated` stood for a unit."""

    text: str
    name: str
    unit: Unit | None = None
    stated: str = ""

    @classmethod
    def of(cls, text: str) -> "Heading":
        """As in t (nm), t [nm], t / nm, "t, nm", t in nm, or t_nm."""
        text = text.lstrip("#%! ").removeprefix("//").strip()
        for cut in re.finditer(r"^|\s+in\s+|[\s_/,]+|(?=[(\[])", text):
            if unit := unit_of(text[cut.end() :]):
                return cls(text, _folded(text[: cut.start()]).rstrip(" _/,"), unit, text[cut.end() :])
        bracketed = re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", text)
        return cls(text, _folded(bracketed[1]), None, bracketed[2]) if bracketed else cls(text, _folded(text))

    def under(self, cell: str) -> "Heading":
        """With what a further row of the heading holds in its column."""
        unit = Heading.of(cell).unit
        return Heading(self.text or cell, self.name, unit, cell) if unit and not self.unit else self

    def _has(self, kinds: tuple[str, ...]) -> bool:
        return self.unit is not None and self.unit.kind in kinds

    @property
    def is_error(self) -> bool:
        return bool(_ERROR.search(_folded(self.text)))

    @property
    def is_thickness(self) -> bool:
        named = bool(_THICKNESS.search(self.name)) and not self._has(OF_COUPLING) and not _COUPLING.search(self.name)
        return not self.is_error and (self._has(OF_THICKNESS) or named)

    @property
    def is_coupling(self) -> bool:
        named = bool(_COUPLING.search(self.name)) and not self._has(OF_THICKNESS)
        return not self.is_error and not _BIQUADRATIC.search(self.name) and (self._has(OF_COUPLING) or named)

    @property
    def is_error_of_coupling(self) -> bool:
        others = self._has(OF_THICKNESS) or re.search(r"thick|(^|[ _(δd])[td]($|[ _)])|j[ _]?2|setup", self.name)
        return self.is_error and not others

    @property
    def bilinear(self) -> bool:
        """Whether it names J1."""
        return bool(_BILINEAR.search(self.name))

    @property
    def negated(self) -> bool:
        return self.name.startswith("-")
