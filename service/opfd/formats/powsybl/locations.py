"""The coordinates in a CGMES geographical location (GL) profile.

They are not left to PowSyBl, which takes only WGS 84, merges substations, and then loses a 3.0 model's SSH profile.
"""

import math
from collections import defaultdict

from opfd.formats.powsybl.inventory import CONTAINERS, NODES, Inventory, number
from opfd.schemas.inputs import LARGEST

Point = tuple[float, float]


def node_positions(inventory: Inventory) -> dict[str, Point]:
    """Return each node's x and y: those of its bay, voltage level or substation, or else of equipment at it."""
    values, routes = inventory.values, _routes(inventory)
    positions: dict[str, Point] = {}
    for terminal, equipment in values["Terminal.ConductingEquipment"].items():
        if route := routes.get(equipment):
            end = route[-1 if values["ACDCTerminal.sequenceNumber"].get(terminal) == "2" else 0]
            positions |= {values[kind][terminal]: end for kind in NODES if terminal in values[kind]}
    outer = {inner: container for kind in CONTAINERS for inner, container in values[kind].items()}
    for node, container in outer.items():
        around = container, outer.get(container, ""), outer.get(outer.get(container, ""), "")
        if route := next((routes[one] for one in around if one in routes and inventory.label(one)[0] != "Line"), None):
            positions[node] = route[0]
    return positions


def _routes(inventory: Inventory) -> dict[str, list[Point]]:
    """Return the points of each object that has a location, in their order."""
    values, points = inventory.values, defaultdict(list)
    for point, location in values["PositionPoint.Location"].items():
        order, x, y = (
            number(values[f"PositionPoint.{name}"].get(point, ""))
            for name in ("sequenceNumber", "xPosition", "yPosition")
        )
        if abs(x) + abs(y) < LARGEST:
            points[location].append((0.0 if math.isnan(order) else order, x, y))
    owners = {owner: location for location, owner in values["Location.PowerSystemResources"].items()}
    owners |= values["PowerSystemResource.Location"]
    return {owner: [point[1:] for point in sorted(points[at])] for owner, at in owners.items() if at in points}
