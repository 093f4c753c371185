"""Where a deck may have vacuum, and what self-consistent planes need of it."""

from iec.deck.disorder import DisorderTable
from iec.deck.layers import layer_names
from iec.deck.section import BadKey
from iec.deck.system import ModelTable, StackTable
from iec.models.spheres.elements import VACUUM


def check_vacuum(model: ModelTable, stack: StackTable) -> None:
    if not model.self_consistent:
        return
    if VACUUM in dict(stack.spacer):
        raise BadKey("stack.spacer", "vacuum", "Vacuum can only be the outermost layer of a side. Use a metal.")
    for side, layers in stack.sides.items():
        for number, (name, layer) in enumerate(zip(layer_names(side, layers), layers, strict=True)):
            if VACUUM not in dict(layer.material):
                continue
            if len(layer.material) > 1:
                raise BadKey(
                    ("stack", name), "vacuum", "Vacuum cannot be part of an alloy. Give it a layer of its own."
                )
            if number:
                cure = 'Vacuum can only be the outermost layer, as in ["vacuum", { material = "Co", planes = 3 }].'
                raise BadKey(("stack", name), "vacuum", cure)
            for key, value in layer.geometry.items():
                raise BadKey(("stack", name, key), value, "Vacuum continues its neighbour's lattice. Delete the key.")
            if not model.relaxes:
                cure = (
                    f"stack.{name} is vacuum, which has no bulk potential: its level follows from the charge that "
                    'spills into it. Set this key to "self-consistent".'
                )
                raise BadKey("model.interface_potentials", model.interface_potentials, cure)


def check_disorder(model: ModelTable, stack: StackTable, disorder: DisorderTable) -> None:
    if not model.relaxes:
        return
    if disorder.alloy == "vca" and (any(disorder.profiles) or max(map(len, stack.materials)) > 1):
        cure = 'Self-consistent planes take an alloy in the CPA. Use "cpa", or model.interface_potentials = "bulk".'
        raise BadKey("disorder.alloy", "vca", cure)
    for layers, profile in zip((stack.left, stack.right or stack.left), disorder.profiles, strict=True):
        if layers[0].material[0][0] == VACUUM and len(profile) > sum(layer.planes or 0 for layer in layers):
            cure = "That would mix the spacer with vacuum. Shorten the profile, or thicken the film."
            raise BadKey("disorder.interdiffusion", list(profile), cure)
