"""Checks the named causes of curtailment by relaxing each limit and solving again."""

import copy

from tests.support.solving import by_id, solved

VOLTAGE_STEP, SHARE_STEP = 1e-4, 2e-3
FIELDS = {
    "v_max": "v_max_pu",
    "v_min": "v_min_pu",
    "ampacity": "i_max_a",
    "p_min": "p_min_kw",
    "p_max": "p_max_kw",
    "q_min": "q_min_kvar",
    "q_max": "q_max_kvar",
    "export_max": "export_max_kw",
    "import_max": "import_max_kw",
}


def key_of(limit):
    return limit["table"], limit["id"], limit["limit"]


def causes_of(result, table="devices", direction=None):
    rows = [row for row in result.get("curtailment", []) if row["table"] == table]
    return {row["id"]: key_of(row["cause"]) for row in rows if direction in (None, row["direction"])}


def relaxed(grid, limit):
    """Return the snapshot with this row of `binding` a little wider."""
    grid, outwards = copy.deepcopy(grid), -1 if limit["limit"].endswith("_min") else 1
    element = by_id(grid[limit["table"]])[limit["id"]]
    if limit["table"] == "transformers":
        element["max_loading_percent"] = element.get("max_loading_percent", 100) * (1 + SHARE_STEP)
    elif limit["unit"] == "pu":
        element[FIELDS[limit["limit"]]] = limit["bound"] + outwards * VOLTAGE_STEP
    else:
        element[FIELDS[limit["limit"]]] += outwards * SHARE_STEP * max(abs(limit["bound"]), 1)
    return grid


def granted_kw(result, row):
    """Return the power that the element of a row of `curtailment` gets in the row's direction."""
    if "envelopes" in result:
        return by_id(result["site_envelopes" if row["table"] == "sites" else "envelopes"])[row["id"]][
            f"{row['direction']}_kw"
        ]
    return by_id(result["setpoints"])[row["id"]]["p_kw"] * (1 if row["direction"] == "export" else -1)


def rises_kw(grid, **options):
    """Return each row of `curtailment` with the power that its element gains when its cause is relaxed."""
    result = solved(grid, detail="causes", **options)
    binding = {key_of(limit): limit for limit in result["binding"]}
    # A site's maximum simply cuts its envelope off, so it has no price and is not in `binding`.
    rows = [
        row for row in result.get("curtailment", []) if "envelopes" not in result or row["cause"]["table"] != "sites"
    ]
    after = {key: solved(relaxed(grid, binding[key]), **options) for key in {key_of(row["cause"]) for row in rows}}
    return [(row, granted_kw(after[key_of(row["cause"])], row) - granted_kw(result, row)) for row in rows]
