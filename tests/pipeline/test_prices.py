"""Shadow prices and bus prices against finite differences of the welfare."""

import pytest

from tests.support.solving import by_id, changed, solved, street

pytestmark = pytest.mark.parametrize("formulation", ["bus", "line_end"])

UNITY = changed(street(), "devices", pf_min=1)  # a cap on the whole export would else set reactive power circulating
EVENING = changed(
    changed(street(), "devices", utility={"kind": "quadratic", "c1": -0.5, "c2": 0.01}), "loads", "home-n3", p_kw=45
)
EXPORT = changed(UNITY, "sources", p_min_kw=-40)

# The snapshot, and the limit that binds in it: its table, element, name and field.
LIMITS = [
    (street(), "buses", "n3", "v_max", "v_max_pu"),
    (EVENING, "buses", "n3", "v_min", "v_min_pu"),
    (street(), "lines", "to-s1", "ampacity", "i_max_a"),
    (EXPORT, "sources", "grid", "p_min", "p_min_kw"),
    (changed(EVENING, "sources", p_max_kw=30), "sources", "grid", "p_max", "p_max_kw"),
    (changed(street(), "sources", q_max_kvar=10), "sources", "grid", "q_max", "q_max_kvar"),
    (changed(street(), "sources", q_min_kvar=45), "sources", "grid", "q_min", "q_min_kvar"),
    (changed(street(), "devices", "pv-n1", p_max_kw=5), "devices", "pv-n1", "p_max", "p_max_kw"),
    (changed(street(), "devices", "pv-n3", p_min_kw=18), "devices", "pv-n3", "p_min", "p_min_kw"),
    (changed(street(), "devices", "pv-n3", q_min_kvar=-2), "devices", "pv-n3", "q_min", "q_min_kvar"),
    (changed(EVENING, "devices", "pv-n3", q_max_kvar=0.2), "devices", "pv-n3", "q_max", "q_max_kvar"),
    (street(), "devices", "pv-n3", "pf_min", "pf_min"),
    (changed(EVENING, "devices", "pv-n3", s_max_kva=2, eta=0, pf_min=None), "devices", "pv-n3", "s_max", "s_max_kva"),
]


def slope(document_at, step, formulation):
    """Of the welfare, by central differences."""
    low, high = (solved(document_at(move), formulation=formulation, tolerance=1e-9) for move in (-step, step))
    assert low["status"] == high["status"] == "optimal"
    return (high["welfare"] - low["welfare"]) / (2 * step)


def binding(document, formulation, *limit):
    result = solved(document, formulation=formulation)
    return {(row["table"], row["id"], row["limit"]): row for row in result["binding"]}[limit]


@pytest.mark.parametrize(
    ("snapshot", "table", "name", "limit", "field"), LIMITS, ids=[f"{x[1]}-{x[3]}" for x in LIMITS]
)
def test_a_shadow_price_is_the_welfare_gained_by_relaxing_the_limit(formulation, snapshot, table, name, limit, field):
    bound, outwards = by_id(snapshot[table])[name][field], -1 if limit.endswith("_min") else 1
    row = binding(snapshot, formulation, table, name, limit)
    gain = slope(
        lambda d: changed(snapshot, table, name, **{field: bound + outwards * d}), 1e-4 * abs(bound), formulation
    )

    assert row["bound"] == pytest.approx(bound)
    assert row["shadow_price"] == pytest.approx(gain, 2e-3)


def test_a_transformer_is_priced_per_ampere_and_per_percent(formulation):
    def rated(percent):
        return changed(UNITY, "transformers", max_loading_percent=20 + percent)

    row, gain = binding(rated(0), formulation, "transformers", "station", "ampacity"), slope(rated, 0.01, formulation)

    assert row["welfare_per_percent"] == pytest.approx(gain * 0.2, 2e-3)
    assert row["shadow_price"] * row["bound"] == pytest.approx(gain * 20, 2e-3)


def test_a_bus_price_is_the_welfare_gained_by_injecting_there(formulation):
    snapshot = changed(street(), "sources", price=0.2)
    buses = by_id(solved(snapshot, formulation=formulation)["buses"])
    for bus, field, price in (("n3", "p_kw", "price_p"), ("n2", "q_kvar", "price_q"), ("s2", "p_kw", "price_p")):
        load = by_id(snapshot["loads"])[f"home-{bus}"]

        def injecting(power, load=load, field=field):
            return changed(snapshot, "loads", load["id"], **{field: load[field] - power})

        assert buses[bus][price] == pytest.approx(slope(injecting, 0.01, formulation), 2e-3)
    assert buses["mv"]["price_p"] == pytest.approx(0.2, 1e-4)


def test_only_limits_that_cost_welfare_are_listed_the_grids_first_and_dearest_first(formulation):
    rows = solved(street(), formulation=formulation)["binding"]
    of_grid, of_devices = rows[:2], rows[2:]

    assert {(row["id"], row["limit"]) for row in of_grid} == {("n3", "v_max"), ("to-s1", "ampacity")}
    assert {row["table"] for row in of_devices} == {"devices"}
    for part in (of_grid, of_devices):
        gains = [row["welfare_per_percent"] for row in part]
        assert gains == sorted(gains, reverse=True)


def two_areas(mva=0, angle_min=-360, angle_max=360, ends="1 2", slant=0):
    """A MATPOWER case: cheap power at bus 1, and the load and dear power at bus 2."""
    curve = f"0 200 -100 100 -100 {slant}" if slant else "0 0 0 0 0 0"
    return f"""function mpc = two_areas
        mpc.version = '2';
        mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.05 0.95; 2 2 150 90 0 0 1 1 0 110 1 1.05 0.95];
        mpc.gen = [1 0 0 100 -100 1 100 1 200 0 {curve} 0 0 0 0 0; 2 0 0 40 -40 1 100 1 200 0 0 0 0 0 0 0 0 0 0 0 0];
        mpc.branch = [{ends} 0.01 0.08 0.02 {mva} 0 0 0 0 1 {angle_min} {angle_max}];
        mpc.gencost = [2 0 0 3 0.01 10 0; 2 0 0 3 0.02 30 0];
    """.encode()


@pytest.mark.parametrize(
    ("limit", "relaxed_by"),
    [
        ("apparent_power", lambda kva: two_areas(mva=100 + kva / 1000)),
        ("angle_max", lambda degrees: two_areas(angle_min=-30, angle_max=3 + degrees)),
        ("angle_min", lambda degrees: two_areas(angle_min=-3 - degrees, angle_max=30, ends="2 1")),
    ],
)
def test_the_limits_of_a_matpower_branch(formulation, limit, relaxed_by):
    [row] = [row for row in solved(relaxed_by(0), formulation=formulation)["binding"] if row["limit"] == limit]
    assert row["shadow_price"] == pytest.approx(slope(relaxed_by, 1e-3 * abs(row["bound"]), formulation), 2e-3)


def test_a_capability_curve_is_priced_per_kva_across_it(formulation):
    """The cut runs from (0, 100) to (200, 20), and raising its far end moves it most where P is largest."""
    result = solved(two_areas(slant=20), formulation=formulation)
    [row] = [row for row in result["binding"] if row["limit"] == "capability_curve"]
    across = result["setpoints"][0]["p_kw"] / 200_000 / abs(complex(1, 80 / 200))

    gain = slope(lambda kvar: two_areas(slant=20 + kvar / 1000), 10, formulation)
    assert row["shadow_price"] * across == pytest.approx(gain, 2e-3)
