"""Results as xarray's labelled arrays."""

import posixpath
from typing import TYPE_CHECKING, Any

from iec.results.variables import Variables

if TYPE_CHECKING:
    import xarray


def as_tree(variables: Variables, attributes: dict[str, Any]) -> "xarray.DataTree":
    """A node for each group. A variable that is named after its one axis is that axis's coordinate."""
    import xarray

    groups: dict[str, dict[str, Any]] = {"": {}}
    for path, entry in variables.items():
        group, name = posixpath.split(path)
        described = {"units": entry.units, "description": entry.description}
        groups.setdefault(group, {})[name] = xarray.Variable(entry.axes, entry.data, described)
    nodes = {f"/{group}": xarray.Dataset(arrays) for group, arrays in groups.items()}
    for name, node in nodes.items():
        if name.endswith("/coupling") and "thickness" in node:
            nodes[name] = node.set_coords("thickness")
    nodes["/"].attrs.update(attributes)
    return xarray.DataTree.from_dict(nodes)
