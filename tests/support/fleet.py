"""Many stored networks, written straight into a database, because posting to each would take too long."""

import time

from opfd.store import tables


def outcome(status="optimal", valid_for_s=3600.0, **fields):
    usual = {"violations": 0, "warnings": 0, "within_limits": status != "infeasible", "unserved_kw": 0.0}
    return usual | {"status": status, "valid_until": time.time() + valid_for_s} | fields


def add_networks(connection, outcomes):
    """Store a network without a snapshot for each id. An outcome of None is that of a network without measurements."""
    row = {"edition": "", "buses": 11, "devices": 10, "stored_at": time.time(), "updated_at": time.time()}
    connection.execute(tables.networks.insert(), [row | {"id": name} for name in outcomes])
    solved = [one | {"network_id": name} for name, one in outcomes.items() if one]
    connection.execute(tables.network_outcomes.insert(), solved)
