"""Results that carry the fields of an estimate, with made-up values."""


def with_estimate(result):
    """Add two loads, and a deviation or a margin to every row that can have one."""
    result["loads"] = [
        {"id": name, "p_kw": kw, "q_kvar": 1.0, "p_std_kw": 0.5, "q_std_kvar": 0.25}
        for name, kw in (("a", 4), ("b", 8))
    ]
    for row in result["buses"] + result.get("nodes", []):
        row["vm_std_pu"] = 0.0021
    for row in result["lines"] + result["transformers"]:
        row["loading_std_percent"] = 1.5
    for row in result["binding"]:
        row |= {"margin": 0.0035} if row["limit"] == "v_max" else {}
    return result
