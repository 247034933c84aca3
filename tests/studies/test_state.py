"""`goal=state` is a plain power flow, and agrees with the tool whose file it reads."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.pypower.bustypes import bustypes
from pandapower.pypower.makeYbus import makeYbus

from opfd import pipeline
from opfd.formats.load import load_network
from opfd.formats.matpower.case import case_from_text
from opfd.grid.default_outputs import default_outputs
from opfd.report.check import check_or_retreat
from opfd.report.result import build_result
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.solver.driver import order
from opfd.solver.power_flow import PowerFlow
from opfd.solver.settings import Clock, Settings
from opfd.studies.outcome import Job, Start
from opfd.studies.state.study import find_state
from tests.support import pandapower_nets as nets
from tests.support.loop import START, Loop, warned
from tests.support.matpower_cases import MATPOWER, THREE_BUSES
from tests.support.opendss_engine import complexes, run
from tests.support.phases import suburb
from tests.support.snapshots import as_body, network_of
from tests.support.solving import by_id, changed, solved, street, warm_up, warnings_of
from tests.support.street_day import street_day
from tests.support.tap_day import tapped_village

pytestmark = nets.QUIET
STATE = {"goal": "state"}
LINEAR = {"p_max_kw": 0, "utility": {"kind": "quadratic", "c1": -1}}
BOTH_MODELS = pytest.mark.parametrize("grid", [street, suburb])


def state_of(body, **options):
    warm_up()
    return pipeline.solve(body, Options(goal="state", **options)).result


def phasors(result):
    vm, va = (np.array([bus[key] for bus in result["buses"]], float) for key in ("vm_pu", "va_deg"))
    return vm * np.exp(1j * np.radians(va))


def outputs(result):
    rows = result["setpoints"] if isinstance(result, dict) else map(dict, result.setpoints)
    return np.array([row["p_kw"] + 1j * row["q_kvar"] for row in rows])


def state_at(grid, kva):
    """Return the state of a grid that has been read, with its devices at these outputs."""
    options = Options(**STATE)
    job = Job(options, Settings(), Clock(options.time_limit_s, None), False)
    with np.errstate(all="ignore"):
        outcome = find_state(pipeline.prepare(grid, options), job, Start(), kva)
        return build_result([check_or_retreat(outcome)], options, "job")


@BOTH_MODELS
def test_the_state_at_the_optimal_setpoints_is_the_optimum_without_its_prices(grid):
    best = solved(grid())
    state = state_at(network_of(grid()), outputs(best))
    assert (state["status"], state["goal"], state["welfare"]) == ("optimal", "state", pytest.approx(best["welfare"]))
    assert phasors(state) == pytest.approx(phasors(best), abs=1e-6, nan_ok=True)
    assert state["binding"] == state["history"] == state["runs"] == []
    assert {bus["price_p"] for bus in state["buses"]} == {None}
    assert "goal" not in best


def test_default_outputs_and_the_limits_that_they_break():
    grid = street()
    grid["devices"] += [
        {"id": "battery", "bus": "n1", "kind": "storage", "s_max_kva": 5, "capacity_kwh": 10, "energy_kwh": 5},
        {"id": "heater", "bus": "n1", "kind": "load", "s_max_kva": 5, "p_min_kw": -3} | LINEAR,
    ]
    result = solved(grid, **STATE)
    assert outputs(result) == pytest.approx([18, 27, 22.5, 31.5, 36, 0, -3])
    assert (result["status"], result["within_limits"]) == ("infeasible", False)
    assert {one["limit"] for one in result["violations"]} == {"v_max", "ampacity"}
    assert warnings_of(result)["infeasible"].startswith("The present state does not keep every limit")


def test_a_band_of_zero_width_is_a_limit_and_holds_no_voltage():
    result = solved(changed(street(), "buses", "n2", v_min_pu=1.0, v_max_pu=1.0), **STATE)
    assert phasors(result) == pytest.approx(phasors(solved(street(), **STATE)))
    assert (result["violations"][0]["id"], result["violations"][0]["limit"]) == ("n2", "v_max")


@BOTH_MODELS
def test_an_output_outside_the_capability_is_shown_and_is_no_violation(grid):
    network = network_of(grid())
    result = state_at(network, given := -0.03 * network.devices.s_max * (1 - 1j))
    assert outputs(result) == pytest.approx(given)
    assert not [one for one in result["violations"] if one["unit"] in ("kW", "kvar", "none")]
    assert np.isfinite(result["welfare"])


@BOTH_MODELS
def test_an_island_without_a_power_flow_leaves_the_others_solved(grid):
    snapshot = grid()
    snapshot["buses"] += [{"id": name, "vn_kv": 0.4} for name in ("x", "y")]
    snapshot["sources"].append({"id": "other", "bus": "x"})
    snapshot["lines"].append({"id": "thin", "from_bus": "x", "to_bus": "y", "r_ohm": 1, "x_ohm": 1})
    snapshot["lines"][-1] |= {"r0_ohm": 3, "x0_ohm": 3} if grid is suburb else {}
    snapshot["devices"].append({"id": "huge", "bus": "y", "kind": "load", "s_max_kva": 900, "p_min_kw": -900} | LINEAR)
    result = solved(snapshot, **STATE)
    assert result["status"] == "infeasible"
    assert "No power flow exists in the island of" in warnings_of(result)["no_power_flow"]
    assert result["violations"][0]["value"] < 1e4
    assert by_id(result["setpoints"])["huge"]["p_kw"] == pytest.approx(-900)
    assert phasors(result)[:-2] == pytest.approx(phasors(solved(grid(), **STATE)), abs=1e-7, nan_ok=True)


def test_a_horizon_gives_the_present_period_and_taps_stay():
    assert not {"schedule", "periods"} & solved(street_day(), **STATE).keys()
    free, held = (solved(tapped_village(), taps=taps, **STATE) for taps in ("optimised", "held"))
    assert "taps" not in free
    assert phasors(free) == pytest.approx(phasors(held))


@pytest.mark.parametrize("step", [pipeline.solve, pipeline.validate])
def test_a_load_margin_is_refused(step):
    with pytest.raises(InputError, match="needs goal=envelopes"):
        step(as_body(street()), Options(load_margin_percent=10, **STATE))


def with_every_controllable():
    net = nets.feeder()
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1, "controllable": True}
    pp.create_sgen(net, 2, 0.5, q_mvar=0.2, scaling=0.5, **limits)
    pp.create_load(net, 3, 0.5, q_mvar=0.1, scaling=0.8, **limits)
    pp.create_storage(net, 3, 0.3, 2, q_mvar=-0.1, scaling=0.5, **limits)
    for most in (1, 3):
        pp.create_gen(net, 2, 0.8, vm_pu=1.015, scaling=0.5, **limits | {"max_q_mvar": most})
    pp.create_dcline(net, 1, 4, 0.4, 2, 0.01, 1.018, 1.012, max_p_mw=1)
    pp.create_ext_grid(net, 3, vm_pu=1.013, va_degree=-140.5)
    nets.put(net.ext_grid, 0, **limits)
    pp.create_load(net, 1, 1.0, const_z_p_percent=50.0)
    net.ext_grid["controllable"] = [True, False]
    return net


def with_reactive_limits():
    net = nets.feeder()
    pp.create_gen(net, 3, 0.5, vm_pu=1.05, min_q_mvar=-0.1, max_q_mvar=0.1, controllable=False)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


SHIPPED = ["case9", "case24_ieee_rts", "case118", "case300", "example_multivoltage", "create_cigre_network_hv"]


@pytest.mark.parametrize(
    ("make", "control"),
    [(getattr(pandapower.networks, name), "file") for name in SHIPPED]
    + [(with_every_controllable, "file"), (with_reactive_limits, "file"), (nets.feeder, "sgens")],
)
def test_a_pandapower_file_gives_the_power_flow_of_runpp(make, control):
    net = make()
    result = state_of(nets.saved(net), control=control)
    pp.runpp(net, numba=False)
    want = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(phasors(result), want, atol=1e-6)
    for row in result["setpoints"]:
        kind, number = row["id"].split()[:2]
        if kind in ("gen", "sgen", "load", "storage"):
            theirs = net[f"res_{kind}"].loc[int(number)] * (1e3 if "gen" in kind else -1e3)
            assert (row["p_kw"], row["q_kvar"]) == pytest.approx((theirs.p_mw, theirs.q_mvar), abs=0.5)


@pytest.mark.parametrize(
    "name", ["case9", "case16ci", "case24_ieee_rts", "case30pwl", "case39", "case_RTS_GMLC", "case300"]
)
def test_a_matpower_case_solves_the_equations_of_runpf(name):
    """PYPOWER's admittance matrix and bus types are the judge."""
    body = (MATPOWER / "data" / f"{name}.m").read_bytes()
    case, result = case_from_text(body.decode()), state_of(body)
    bus, gen, branch = (table.values.copy() for table in (case.bus, case.gen, case.branch))
    row_of = {number: row for row, number in enumerate(bus[:, 0])}
    for column in (bus[:, 0], gen[:, 0], branch[:, 0], branch[:, 1]):
        column[:] = [row_of[number] for number in column]
    admittance = makeYbus(case.base_mva, bus, np.pad(branch[:, :13], ((0, 0), (0, 17))))[0]
    volts, made, at, on = phasors(result), outputs(result) / 1e3, gen[:, 0].astype(int), gen[:, 7] > 0
    net = -bus[:, 2] - 1j * bus[:, 3]
    np.add.at(net, at, made)
    assert volts * (admittance @ volts).conj() * case.base_mva == pytest.approx(net, abs=1e-4)
    slack, _, pq = bustypes(bus, gen)
    holds = on & ~np.isin(at, pq)
    assert abs(volts[at[holds]]) == pytest.approx(gen[holds, 5])
    assert np.angle(volts[slack], deg=True) == pytest.approx(bus[slack, 8])
    assert np.count_nonzero(on & ~np.isclose(made.real, gen[:, 1])) <= len(slack)


def test_the_machines_of_a_matpower_case_have_the_roles_and_limits_of_their_buses():
    def state(statements):
        return state_of((THREE_BUSES + statements).encode())

    at_pq_bus = state("mpc.bus(2, 2) = 1; mpc.gen(2, 2:3) = [30 7];")
    assert outputs(at_pq_bus)[1] == pytest.approx(30e3 + 7e3j)
    moved = state("mpc.gen(1, 8) = 0;")
    assert phasors(moved)[1] == pytest.approx(1.01)
    assert ("2", "p_max") in {(one["id"], one["limit"]) for one in moved["violations"]}
    too_high = state("mpc.gen(:, 6) = 1.06;")
    assert ("10", "v_max") in {(one["id"], one["limit"]) for one in too_high["violations"]}


def test_the_operated_case_can_be_linearised():
    case = pipeline.prepare(load_network((MATPOWER / "data" / "case30pwl.m").read_bytes(), Options()), Options())
    case, step = case.as_operated(), np.array([0, 100, 0, 0, 0, 0])
    given, pattern = default_outputs(case.grid.devices), order(case.problem)
    point = case.power_flow(given)
    assert PowerFlow(case.problem, pattern).solve(point.power).converged
    change = case.quantities.values(case.power_flow(given + step)) - case.quantities.values(point)
    assert step @ case.slopes(point, pattern)[0] == pytest.approx(change, abs=0.01 * abs(change).max())


FEEDER = """
New Circuit.c basekv=11 pu=1.01
New Line.l bus1=sourcebus bus2=b r1=1 x1=2 r0=2 x0=5
New Line.m bus1=b bus2=c r1=1 x1=2 r0=2 x0=5
New Load.one bus1=c.1 phases=1 kv=6.35 kw=300 pf=0.9
New PVSystem.lagging bus1=c kv=11 kva=500 pmpp=400 irradiance=0.8 pf=-0.9
New PVSystem.fixed bus1=b.2 phases=1 kv=6.35 kva=100 pmpp=80 kvar=20
New Storage.battery bus1=b kv=11 kwrated=200 kwhrated=400 %stored=50 kw=-120 pf=0.95
New Generator.engine bus1=b kv=11 kw=150 kvar=40
Set voltagebases=[11]
Calcvoltagebases
"""
REGULATING = "New Generator.machine bus1=c kv=11 kw=100 model=3 vpu=1.005 maxkvar=900 minkvar=-900\n"


@pytest.mark.parametrize("options", [{}, {"control": "sgens", "storage": "devices"}])
def test_an_opendss_feeder_gives_the_power_flow_of_the_engine(options):
    result, circuit = state_of(FEEDER.encode(), **options), run(FEEDER).ActiveCircuit
    want = dict(zip(map(str.lower, circuit.YNodeOrder), complexes(circuit.YNodeVarray), strict=True))
    assert len(result["setpoints"]) == (4 if options else 2)
    for row in result["nodes"]:
        volts = 1e3 * row["v_kv"] * np.exp(1j * np.radians(row["va_deg"]))
        assert volts == pytest.approx(want[f"{row['bus']}.{row['node']}"], rel=1e-6)


def test_a_voltage_controlling_generator_responds_to_the_outputs():
    warm_up()
    result = state_at(load_network((FEEDER + REGULATING).encode(), Options(**STATE)), np.zeros(2, complex))
    assert np.mean([row["vm_pu"] for row in result["nodes"] if row["bus"] == "c"]) == pytest.approx(1.005)


@BOTH_MODELS
def test_a_post_uses_the_measured_output_then_the_setpoint_then_the_default(grid):
    loop, default = Loop(grid()), outputs(solved(grid(), **STATE))
    reading = [{"id": grid()["devices"][0]["id"], "measured_p_kw": 1.5, "measured_q_kvar": -0.25}]
    first = loop.post(options=STATE, devices=reading)
    assert outputs(first) == pytest.approx([1.5 - 0.25j, *default[1:]])
    assert first.valid_until.timestamp() == START + 10
    told = outputs(loop.post())
    assert outputs(loop.post(options=STATE)) == pytest.approx(told)
    assert outputs(loop.post(options=STATE, devices=reading)) == pytest.approx([1.5 - 0.25j, *told[1:]])
    assert [run.purpose for run in loop.post().runs] == ["warm"]


def test_a_device_with_an_envelope_is_at_its_default_output_within_it():
    loop = Loop(street())
    envelopes = loop.post(options={"goal": "envelopes"}).envelopes
    assert outputs(loop.post(options=STATE)).real == pytest.approx([one.export_kw for one in envelopes], abs=1e-3)


def test_posts_with_one_timestamp_see_the_setpoints_that_were_in_force_then():
    loop = Loop(street())
    first = outputs(loop.post())
    metered = {"devices": [{"id": "pv-n3", "measured_p_kw": first[2].real}]}
    loads = [{"id": "home-n3", "p_kw": 25}]
    loop.post(options=STATE, loads=loads)
    second = loop.post(0, buses=[{"id": "n3", "measured_vm_pu": 1.03}], **metered)
    assert not {"meters_not_used", "setpoint_not_followed"} & warned(second).keys()
    assert outputs(second) != pytest.approx(first, abs=1)
    assert outputs(loop.post(0, options=STATE)) == pytest.approx(first)
    assert outputs(loop.post(options=STATE)) == pytest.approx(outputs(second))
