"""Chemical formulas as people type them: Co90Fe10, Co0.9Fe0.1, Co₉₀ Fe₁₀, Py, MgO.

They are written out in a deck's tables before those are read, so the rest of the program meets only concentrations
and compounds.
"""

import math
import re
from collections.abc import Collection
from typing import Any

from iec.deck import values
from iec.deck.section import BadKey, Key
from iec.models.material import MGO, Composition, formula
from iec.models.spheres.elements import ATOMIC_NUMBER, OXYGEN, VACUUM

TRADE_NAMES = {"py": "Ni80Fe20", "permalloy": "Ni80Fe20"}
_LONGEST = 200  # characters
_SUM_TOLERANCE = 0.011  # lets three thirds be written as 33 each
_LARGEST_COUNT = 12  # whole numbers that add up to no more are counts of atoms, as in Co9Fe1
_LARGEST_BESIDE_ONE = 3  # where a count of 1 goes unsaid, as in Ni3Fe. The trade writes CoFe10 for 10% of Fe
_OWN_KEY = 'A thickness has a key of its own, as in { material = "Co", thickness = "2 nm" }.'
_AMOUNT = r"(\d+(?:[.,]\d+)?|\.\d+)?"
# As in Co_{90}Fe_{10}, Co 90% Fe 10%, Co90-Fe10 or Co90Fe10 (at.%).
_DECORATION = re.compile(r"\(?at\.?\s*%\)?|[\s_{}$%]|(?<=\d)-(?=[^\Wx\d])")


def parts(text: str, names: Collection[str]) -> list[tuple[str, float | None]]:
    """Each of these `names` in a formula with its amount, in any letter case. None is found if it is no formula."""
    symbols = {values.fold(name): name for name in names}
    plain = _DECORATION.sub("", values.fold(text[:_LONGEST]))
    part = re.compile(f"({'|'.join(map(re.escape, sorted(symbols, key=len, reverse=True)))}){_AMOUNT}")
    found = []
    while match := part.match(plain):
        found.append((symbols[match[1]], float(match[2].replace(",", ".")) if match[2] else None))
        plain = plain[match.end() :]
    return [] if plain else found


def compound(text: str) -> str:
    """The name of an ordered alloy of two metals, such as CoFe or Co50Fe50."""
    found = parts(text, ATOMIC_NUMBER)
    if not found:
        _explain(text, ATOMIC_NUMBER)
    if len(found) != 2 or found[0][0] == found[1][0] or found[0][1] != found[1][1]:
        raise ValueError('An ordered alloy has two metals in equal parts. Name them in their order, as in "CoFe".')
    return found[0][0] + found[1][0]


def spoken_formula(composition: Composition) -> str:
    """With the main element first, as in Ni80Fe20. It is for messages: results keep the order of `formula`."""
    return formula(tuple(sorted(composition, key=lambda one: -one[1]))).replace(VACUUM, "vacuum")


def is_oxide(text: str) -> bool:
    return _DECORATION.sub("", values.fold(text)) == values.fold(MGO)


def _concentrations(text: str, names: Collection[str]) -> dict[str, float] | None:
    """Of a random alloy, or None if the text is no formula of these `names`."""
    found = parts(TRADE_NAMES.get(values.fold(text), text), names)
    if not found:
        _explain(text, names)
        return None
    symbols = [name for name, _ in found]
    if len(set(symbols)) < len(symbols):
        raise ValueError("An element is named twice. Give each once, with its whole share.")
    if len(found) == 1 and found[0][1] not in (None, 1, 100):
        raise ValueError(f"One element needs no share. {_OWN_KEY}")
    amounts = [amount for _, amount in found if amount is not None]
    if not amounts and len(found) > 1:
        random = "".join(f"{name}{100 / len(found):.3g}" for name in symbols)
        ordered = f', and {{ material = "{"".join(symbols)}", lattice = "B2" }} (or "L10") for an ordered one'
        cure = f'Write them for a random alloy, as in "{random}"{ordered if len(found) == 2 else ""}.'
        raise ValueError(f"That names no concentrations. {cure}")
    counts = [1.0 if amount is None else amount for _, amount in found]
    total = sum(counts)
    largest = _LARGEST_COUNT if len(amounts) == len(found) else _LARGEST_BESIDE_ONE + len(found) - len(amounts)
    of_atoms = all(count.is_integer() for count in counts) and 0 < total <= largest and "%" not in text
    if not of_atoms and len(amounts) < len(found):
        missing = next(name for name, amount in found if amount is None)
        raise ValueError(f'{missing} has no number. Give every share, as in "Co90Fe10".')
    if not of_atoms and not any(math.isclose(total, whole, rel_tol=_SUM_TOLERANCE) for whole in (1, 100)):
        raise ValueError(f"Its numbers sum to {total:g}. Give atomic percentages that sum to 100, or fractions of 1.")
    return {name: round(count / total, 14) for name, count in zip(symbols, counts, strict=True)}


def _explain(text: str, names: Collection[str]) -> None:
    """Refuse what looks like a formula, and say which part of it cannot be had."""
    spelled = _DECORATION.sub("", text[:_LONGEST])
    symbols = re.findall("[A-Z][a-z]?", spelled)
    if re.search(r"\d\s*(nm|Å|ML)\)?\s*$", text):
        raise ValueError(_OWN_KEY)
    if len(symbols) < 2 or spelled.isupper():
        return
    if re.search(r"wt|weight", text, re.IGNORECASE):
        raise ValueError("Concentrations are atomic, not by weight. Convert them, and delete the unit.")
    if OXYGEN in symbols:
        raise ValueError('The only oxide is "MgO", written just so.')
    if re.search(r"[/|][A-Z]", spelled):
        raise ValueError("That names several layers. Give each its own entry in the list of a side.")
    if re.search(r"[()\[\]]|[-−+]x", spelled):
        raise ValueError('Brackets and variables are not read. Give each share as a number, as in "Co90Fe10".')
    known = set(map(values.fold, names))
    if unknown := [symbol for symbol in symbols if values.fold(symbol) not in known]:
        raise ValueError(f"The model does not have {unknown[0]}. It has: {', '.join(names)}.")
    raise ValueError('That formula cannot be read. Write each element and then its share, as in "Co90Fe10".')


def written_out(material: Any, names: Collection[str]) -> Any:
    """A material with its formula as a table. One of the `names` itself wins over any reading as a formula."""
    if not isinstance(material, str) or values.fold(material) in {values.fold(name) for name in (*names, VACUUM)}:
        return material
    return _concentrations(material, names) or material


def write_out(tables: dict[str, Any], of_set: Collection[str] | None) -> list[str]:
    """All the formulas of a deck, in place. It gives any warnings. A Slater-Koster model has the names `of_set`."""
    warnings = []
    names = of_set or ATOMIC_NUMBER
    oxide_is_named = any(is_oxide(name) for name in names)

    def layer(value: Any, key: Key, in_stack: bool = True) -> Any:
        table = value if isinstance(value, dict) else {"material": value}
        spelled = {values.fold(name): name for name in table}
        material = table.get(spelled.get("material"))
        if not isinstance(material, str) or _is_ordered(table.get(spelled.get("lattice"))):
            return value
        if is_oxide(material) and not oxide_is_named:
            return {"lattice": "rocksalt"} | table if in_stack and "lattice" not in spelled else value
        try:
            found = written_out(material, names)
        except ValueError as error:
            raise BadKey(key, material, str(error)) from None
        if isinstance(found, dict) and len(found) > 1 and any(x is None for _, x in parts(material, names)):
            warnings.append(f"{'.'.join(map(str, key))}: {material} is taken as a random alloy, with no order.")
        return table | {spelled["material"]: found} if isinstance(value, dict) else found

    for name, table in tables.items():
        for key, value in table.items() if isinstance(table, dict) else ():
            where = (values.fold(name), values.fold(key))
            if where in (("stack", "left"), ("stack", "right"), ("stack", "spacer"), ("crystal", "sites")):
                in_stack = where[0] == "stack"
                each = [layer(one, (name, key), in_stack) for one in (value if isinstance(value, list) else [value])]
                table[key] = each if isinstance(value, list) else each[0]
    return warnings


def _is_ordered(lattice: Any) -> bool:
    return isinstance(lattice, str) and re.sub(r"[-_ ]", "", values.fold(lattice)) in ("b2", "l10")
