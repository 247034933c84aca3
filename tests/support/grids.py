"""Seeded random snapshots: radial and meshed grids of one to three voltage levels, with a mix of oddities."""

from tests.support.grid_draft import Draft
from tests.support.oddities import ODDITIES, SHARES


def random_snapshot(seed, *, buses=None, oddities=None):
    """The same seed gives the same snapshot. `meta` names its layout and its oddities.

    `buses` is about how many it has, and `oddities` names those of oddities.py to use; both are drawn if not given.
    """
    draft = Draft(seed)
    layout = draft.grid(buses or round(draft.decades(3, 140)))
    if oddities is None:
        oddities = [oddity.__name__ for oddity, share in SHARES.items() if draft.chance(share)]
    for name in oddities:
        ODDITIES[name](draft)
    meta = {"seed": seed, "layout": layout, "oddities": list(oddities)}
    return {"network_id": f"random-{seed}", "meta": meta, **draft.tables}
