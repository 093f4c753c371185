"""What was computed, in a grower's words."""

from dataclasses import dataclass, field

from iec.deck.formulas import spoken_formula
from iec.deck.layout import BuiltLayer, Layout, face_name
from iec.deck.load import load
from iec.deck.schema import Case
from iec.deck.text import Source
from iec.errors import InputError
from iec.results.data import Results

_KINDS = {"slater-koster": "Slater-Koster tables", "lmto": "LMTO", "kkr": "KKR"}
_THIN = 4  # planes: below this, bulk potentials can be wrong by factors


@dataclass(frozen=True)
class Sample:
    """`idealisations` are the ways in which it is simpler than a real one."""

    description: str = ""
    kind: str = ""
    idealisations: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, results: Results) -> "Sample":
        """From the deck of one case."""
        try:
            (case,) = load(Source(results.deck, "the deck")).cases
        except InputError:  # a later release may refuse what an earlier one ran
            return cls()
        method = f"by {_KINDS[case.model.kind]}" + ", self-consistent" * case.model.relaxes
        if case.stack is None:
            assert case.crystal
            names = ", ".join(dict.fromkeys(spoken_formula(site.material) for site in case.crystal.sites))
            return cls(f"A crystal of {names}, with a = {case.crystal.lattice_constant:.4g} Å, {method}")
        warmth = f", at {case.conditions.temperature:g} K" if case.coupling else ""
        return cls(f"{_stack(case)}{warmth}, {method}", case.model.kind, _idealisations(case, results))


def _layer(layer: BuiltLayer, layout: Layout) -> str:
    planes = layer.stratum.planes
    spacing = layer.stratum.crystal.spacing * layout.lattice_constant
    return spoken_formula(layer.material) + (f" {planes * spacing / 10:.2g} nm" if planes else "")


def _stack(case: Case) -> str:
    layout = case.layout
    planes = case.layered.spacer_planes.values
    span = " to ".join(dict.fromkeys(f"{n * layout.spacing / 10:.2g}" for n in (planes[0], planes[-1])))
    spacer = f"{spoken_formula(layout.spacer.material)} {span} nm"
    left, right = ([_layer(layer, layout) for layer in side] for side in (layout.left, layout.right))
    return f"{' / '.join([*left, spacer, *right[::-1]])}, on {face_name(layout.face)}"


def _idealisations(case: Case, results: Results) -> list[str]:
    found = []
    if case.model.self_consistent and case.model.interface_potentials == "bulk" and case.average[0][0] < _THIN:
        found.append(f"Below {_THIN} planes, bulk potentials are rough.")
    if not (case.disorder.averages or any(case.disorder.profiles) or results.attributes.get("roughness")):
        found.append("The interfaces are perfect: real ones weaken J, and wipe out short periods.")
    else:
        found.append("Measured strengths are often several times smaller.")
    return found
