"""What the heading of a column says: its quantity and its unit."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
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
_SPELLED = {"ang": "Å", "aa": "Å", "a°": "Å", "angstroem": "Å", "nanometer": "nm", "nanometre": "nm", "нм": "nm"}
# A factor before a unit: 10^-3, 1e-3 or 0.1. Superscripts have already become plain digits.
_FACTOR = re.compile(r"[\s×x]*(?:10\^?\(?([-+]\d{1,2})\)?|10\^(\d)|(1e[-+]?\d{1,2}|0\.0*1))[\s*·]+(.+)", re.IGNORECASE)
_LOOSE_FACTOR = re.compile(r"(^|[\s(\[/*·×]|\bx)\s*(10+\b|10[-+^]|1e[-+]?\d|0\.0*1\b)")

# Each matches a whole word of a name.
_ERROR = re.compile(
    r"err(or|eur)?s?|sigma|σ|std|stdd?ev|stderr|sd|sem?|unc|uncert\w*|incert\w*|unsicherheit|\w*fehler|deviation|±"
)
_AROUND_ERROR = re.compile(r"standard|dev|of|in|the|bars?|abs(olute)?|rel(ative)?|total|y|1")
_THICKNESS = re.compile(r"thick\w*|\w*dicke|[eé]paisseur|spacer|[tdxn]")
_COUPLING = re.compile(r"j|j(ex|iec|af|rkky|bl|int|meas|exp)\w*|coupl\w*|\w*kopplung\w*|iec|bilinear")
_AROUND_COUPLING = re.compile(r"ex|exp|iec|af|rkky|bl|int|meas\w*|exchange|interlayer")


def _folded(text: str) -> str:
    return re.sub(r"[{}$\\]|</?su[bp]>", "", unicodedata.normalize("NFKC", text)).strip().casefold()


def unit_of(text: str) -> Unit | None:
    """That which a text names, with or without brackets and a power of ten."""
    text = re.sub(r"^\s*[(\[](.*)[)\]]\s*$", r"\1", text)
    if (scaled := _FACTOR.fullmatch(text)) and (unit := _plain_unit(scaled[4])):
        factor = float(scaled[3] or f"1e{scaled[1] or scaled[2]}")
        return Unit(unit.kind, factor * unit.factor, f"{factor:g} {unit.name}")
    return _plain_unit(text)


def _plain_unit(text: str) -> Unit | None:
    if name := per_area_unit(text):
        return Unit("per area", PER_AREA[name], name)
    plain = re.sub(r"[\s_.]", "", _folded(text))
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
    """`text` is as written, and `name` is that without its unit. `stated` stood for a unit, be it known or not."""

    text: str
    name: str
    unit: Unit | None = None
    stated: str = ""

    @classmethod
    def of(cls, text: str) -> "Heading":
        """As in t (nm), t [nm], t / nm, "t, nm", t in nm, or t_nm.

        A factor beside the name, as in J × 1000 (J/m²), may be read either way, so such a heading has no unit.
        """
        text = text.lstrip("#%! ").removeprefix("//").strip()
        for cut in re.finditer(r"^|\s+in\s+|[\s_/,]+|(?=[(\[])", text):
            name = _folded(text[: cut.start()]).rstrip(" _/,")
            if (unit := unit_of(text[cut.end() :])) and name.count("(") + name.count("[") == len(
                re.findall(r"[)\]]", name)
            ):
                return (
                    cls(text, name, None, text)
                    if _LOOSE_FACTOR.search(name)
                    else cls(text, name, unit, text[cut.end() :])
                )
        bracketed = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]{2,})[)\]]", text)
        if bracketed and not re.fullmatch(r"(?i)j_?1|j_?\w{0,4}", bracketed[2]):  # u(J1) has no unit
            return cls(text, _folded(bracketed[1]), None, bracketed[2])
        return cls(text, _folded(text))

    def under(self, cell: str, is_unit: bool) -> "Heading":
        """With what a further row of the heading holds in its column. In a row of units, any text `is_unit`."""
        if _folded(cell).replace("_", "") == "j1" and self.names_coupling and "j" not in self._words:
            return replace(self, text=f"{self.text}, {cell}", name=f"{self.name} j1")  # Origin's row of comments
        unit = unit_of(cell.lstrip("#%! ") or cell)
        if self.unit or self.stated or not (unit or (is_unit and cell)):
            return self
        return replace(self, text=self.text or cell, unit=unit, stated=cell)

    @cached_property
    def _words(self) -> list[str]:
        """With ΔJ as two, and J1 as two."""
        name = re.sub(r"\+/?-", "±", self.name)
        name = re.sub(r"\b(d|δ|∆|delta|σ|err)(?=j|t\b)|(?<=j)(?=err)", r"\1 ", name)
        return re.findall(r"±|∆|[^\W\d_]+|\d+", name)

    def _says(self, word: re.Pattern[str]) -> bool:
        return any(map(word.fullmatch, self._words))

    def has(self, kinds: tuple[str, ...]) -> bool:
        return self.unit is not None and self.unit.kind in kinds

    @property
    def _prefixed(self) -> bool:
        """As in ΔJ, dt or u(J)."""
        return re.match(r"(d|δ|∆|delta|u|s) [jt]\b", " ".join(self._words)) is not None

    @property
    def is_error(self) -> bool:
        return self._prefixed or self._says(_ERROR)

    @property
    def names_thickness(self) -> bool:
        return self._says(_THICKNESS) and not (self.is_error or self._says(_COUPLING) or self.has(OF_COUPLING))

    @property
    def names_coupling(self) -> bool:
        return self._says(_COUPLING) and not (self.is_error or self._biquadratic or self.has(OF_THICKNESS))

    @property
    def is_thickness(self) -> bool:
        return self.names_thickness or (self.has(OF_THICKNESS) and not self.is_error)

    @property
    def is_coupling(self) -> bool:
        return self.names_coupling or (self.has(OF_COUPLING) and not (self.is_error or self._biquadratic))

    @property
    def may_be_error_of_coupling(self) -> bool:
        """It names an error, and nothing but the coupling, in no other unit."""
        known = (_ERROR, _AROUND_ERROR, _COUPLING, _AROUND_COUPLING)
        others = [
            word for word in self._words[self._prefixed :] if not any(pattern.fullmatch(word) for pattern in known)
        ]
        in_unit = self.has((*OF_COUPLING, "share")) or not self.stated
        return self.is_error and in_unit and not others

    @property
    def is_bare(self) -> bool:
        """Whether an error does not say what it is the error of."""
        return not self._says(_COUPLING)

    @property
    def relative(self) -> bool:
        return self._says(re.compile("rel(ative)?"))

    def _after_j(self, *indices: str) -> bool:
        joined = " ".join(self._words)
        return any(re.search(rf"\bj ?{index}\b", joined) for index in indices)

    @property
    def bilinear(self) -> bool:
        """Whether it names J1."""
        return self._after_j("1", "bl") or "bilinear" in self._words

    @property
    def _biquadratic(self) -> bool:
        return self._after_j("2", "bq") or "biquadratic" in self._words

    @property
    def is_formula(self) -> bool:
        """Whether it is a multiple of J, a sum, or the biquadratic part."""
        return self._biquadratic or bool(re.search(r"(^|[\s(+-])[\d.]+\s*[*×]?j|j\w*\s*[/+*×]\s*[\d(j-]", self.name))

    @property
    def negated(self) -> bool:
        return bool(re.search(r"(^|[\s(=])(-|minus )j|^-", self.name))
