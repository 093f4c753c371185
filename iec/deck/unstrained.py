"""The crystal that each layer of a stack would have if nothing strained it."""

from dataclasses import replace

from iec.crystal.face import ALTERNATING, IDEAL_C_OVER_A
from iec.deck.layers import ORDERED, Layer
from iec.deck.section import BadKey
from iec.deck.structures import ELEMENTS, MAGNESIA, Structure
from iec.deck.system import ModelTable, StackTable
from iec.models.material import MGO, Composition, shares


def unstrained(layer: Layer, model: ModelTable, stack: StackTable) -> Structure:
    """The stack's lattice if the layer shares it, and else its material's own, on the layer's `lattice` if given."""
    if layer.lattice in ORDERED:
        return _of_compound(layer, model, stack)
    if stack.lattice and layer.lattice in (None, stack.lattice):
        return shared_structure(stack.lattice, model, stack)
    if not stack.lattice and layer.material == stack.spacer:
        return _of_spacers_material(layer.lattice, model, stack)
    own = _of_material(layer.material, model)
    return own.on(layer.lattice or own.lattice)


def _of_compound(layer: Layer, model: ModelTable, stack: StackTable) -> Structure:
    """An ordered alloy has the size of the stack's lattice if it is an order on that, and else the mean volume."""
    lattice, order = ORDERED[str(layer.lattice)]
    if order == ALTERNATING and lattice == stack.lattice:
        return replace(shared_structure(lattice, model, stack), order=order)
    own = replace(_of_material(layer.material, model).on(lattice), order=order)
    sized = stack.lattice_constant and not stack.lattice and layer.material == stack.spacer
    return replace(own, constant=stack.lattice_constant or 0) if sized else own


def shared_structure(lattice: str, model: ModelTable, stack: StackTable) -> Structure:
    """That of `stack.lattice`. Without a lattice constant from the deck or the set, it has the spacer's volume."""
    shape = Structure(lattice, stack.lattice_constant or 1.0, stack.c_over_a or IDEAL_C_OVER_A)
    if stack.lattice_constant:
        return shape
    if model.parameters and (constant := model.parameters.lattice_constant(stack.spacer[0][0])):
        return replace(shape, constant=constant)
    return shape.with_volume(_of_material(stack.spacer, model).volume)


def _of_spacers_material(lattice: str | None, model: ModelTable, stack: StackTable) -> Structure:
    """The stack's `lattice_constant` and `c_over_a` are the spacer's, and hold wherever its material lies."""
    own_lattice = _lattice_of(stack.spacer, model)
    spacers_lattice = stack.spacer_layer.lattice or own_lattice
    if stack.lattice_constant and model.parameters:
        spacer = Structure(spacers_lattice, stack.lattice_constant)
    else:
        spacer = _of_material(stack.spacer, model).on(spacers_lattice)
    spacer = Structure(spacers_lattice, stack.lattice_constant or spacer.constant, stack.c_over_a or spacer.c_over_a)
    lattice = lattice or own_lattice
    if lattice == spacers_lattice:
        return spacer
    return _of_material(stack.spacer, model).on(lattice).with_volume(spacer.volume)


def _main_element(material: Composition) -> str:
    """Of equal shares, the first in the alphabet."""
    return max(material, key=lambda component: component[1])[0]


def _lattice_of(material: Composition, model: ModelTable) -> str:
    name = _main_element(material)
    return model.parameters.materials[name].lattice if model.parameters else ELEMENTS[name].lattice


def _of_material(material: Composition, model: ModelTable) -> Structure:
    """An alloy has its main element's structure, and the mean volume."""
    if material[0][0] == MGO:
        return MAGNESIA
    material = shares(material)
    volume = sum(share * _of_element(name, model).volume for name, share in material)
    return _of_element(_main_element(material), model).with_volume(volume)


def _of_element(name: str, model: ModelTable) -> Structure:
    if model.parameters is None:
        return ELEMENTS[name]
    lattice = model.parameters.materials[name].lattice
    if constant := model.parameters.lattice_constant(name):
        return Structure(lattice, constant)
    if name in ELEMENTS:
        return ELEMENTS[name].on(lattice)
    raise BadKey(
        "stack.lattice_constant",
        None,
        f"The size of {name} is missing: the parameters have no lattice constant for it, and it is no element. "
        "Give stack.lattice and this key in Å, for all layers, or give its table a lattice_constant_bohr.",
    )
