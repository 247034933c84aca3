"""The adapter from PowSyBl's network, against PowSyBl's own power flow."""

import orjson
import pytest

from opfd import pipeline
from opfd.formats.load import convert, load_network
from opfd.formats.powsybl.importer import powsybl
from opfd.schemas.options import Options
from tests.support.powsybl_grids import (
    TAP_STEP,
    cgmes,
    limit,
    profiles,
    reference,
    refusal,
    solved,
    town,
    town_profiles,
    voltages,
    warnings_of,
    xiidm,
    zipped,
)

UCTE = """##C 2007.05.01
##N
##ZDE
DNORTH11 Nörd         0 3 400.00 0.00000 0.00000 0.00000 0.00000 9000.00 -9000.0 9000.00 -9000.0
DSOUTH11 South        0 0        300.000 50.0000 0.00000 0.00000
##L
DNORTH11 DSOUTH11 1 0 2.0000 20.000 100.0000   1000
"""
DGS = """$$General;ID(a:40);Descr(a:40);Val(a:40)
1;Version;5.0
$$ElmNet;ID(a:40);loc_name(a:40);fold_id(p);frnom(r)
2;Net;;50
$$ElmTerm;ID(a:40);loc_name(a:40);fold_id(p);iUsage(i);uknom(r);outserv(i)
3;Nörd;2;0;20;0
4;South;2;0;20;0
$$ElmLne;ID(a:40);loc_name(a:40);fold_id(p);typ_id(p);dline(r);nlnum(i);fline(r)
5;Cable;2;6;2;1;1
$$TypLne;ID(a:40);loc_name(a:40);fold_id(p);uline(r);sline(r);rline(r);xline(r);bline(r)
6;Type;;20;0.3;0.5;0.2;0
$$ElmLod;ID(a:40);loc_name(a:40);fold_id(p);mode_inp(a:3);plini(r);qlini(r);scale0(r);outserv(i)
7;Homes;2;PQ;2;0.5;1;0
$$ElmXnet;ID(a:40);loc_name(a:40);fold_id(p);bustp(a:2);mode_inp(a:3);pgini(r);qgini(r);usetp(r);phiini(r);outserv(i)
8;Grid;2;SL;PQ;0;0;1.02;0;0
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_bus(i);obj_id(p)
9;A;3;0;5
10;B;4;1;5
11;C;4;0;7
12;D;3;0;8
"""


def state(body, **options):
    return solved(body, goal="state", **options)


def agrees(net, body=None):
    result = state(body or xiidm(net))
    assert voltages(result) == pytest.approx(reference(net), abs=1e-7)
    return result


def stored(body, **options):
    return orjson.dumps(convert(body, Options(**options))[0])


def by_id(rows, field):
    return {row["id"]: row[field] for row in rows}


@pytest.mark.parametrize("version", ["16", "100"])
def test_cgmes_has_powsybls_voltages_and_currents(version):
    net, result = town(), state(cgmes(town_profiles(version)))
    assert sorted(voltages(result).values()) == pytest.approx(sorted(reference(net).values()), abs=1e-7)
    amperes = net.get_lines()[["i1", "i2"]].max(axis=1)
    assert by_id(result["lines"], "loading_percent") == pytest.approx((amperes / 3).to_dict(), rel=1e-6)
    currents, main = by_id(result["transformers"], "i_lv_a"), net.get_3_windings_transformers().loc["main"]
    wanted = {"main mv": main.i2, "main lv": main.i3, "station": net.get_2_windings_transformers().i1["station"]}
    assert {name: currents[name] for name in wanted} == pytest.approx(wanted, rel=1e-6)


def test_open_ends_shunts_batteries_and_boundaries():
    import pandas

    net, west = town(), {"voltage_level_id": "MV", "bus_id": "west"}
    net.update_switches(id="tie", open=False)
    net.update_lines(id="l3", connected2=False)
    net.update_loads(id="load-aux", connected=False)
    bank = pandas.DataFrame([{"id": "bank", "model_type": "LINEAR", "section_count": 2, **west}]).set_index("id")
    steps = pandas.DataFrame([{"id": "bank", "g_per_section": 0.0, "b_per_section": 1e-3, "max_section_count": 3}])
    net.create_shunt_compensators(bank, steps.set_index("id"))
    net.create_batteries(id="battery", min_p=-1.0, max_p=1.0, target_p=-0.4, target_q=0.1, **west)
    net.create_boundary_lines(id="abroad", p0=0.7, q0=0.2, r=1.0, x=2.0, g=0.0, b=2e-4, **west)
    ours, theirs = voltages(state(body := xiidm(net))), reference(net)
    assert ours.pop("abroad boundary") == pytest.approx(net.get_boundary_lines(True).boundary_v_mag["abroad"] / 20)
    assert ours == pytest.approx(theirs, abs=1e-7)
    (shunt,) = (row for row in orjson.loads(stored(body))["shunts"] if row["id"] == "bank")
    assert (shunt["step"], shunt["steps"], shunt["q_kvar"]) == (2, 3, pytest.approx(-1200))


@pytest.mark.parametrize(
    ("mvar", "regulated", "warning"),
    [(9.0, "chp", None), (0.6, "chp", "cut_to_limits"), (9.0, "mill", "regulation_held")],
)
def test_a_generator_regulates_as_in_powsybl(mvar, regulated, warning):
    net = town()
    net.create_minmax_reactive_limits(id="chp", min_q=-mvar, max_q=mvar)
    net.update_generators(id="chp", target_v=20.8, voltage_regulator_on=True)
    if regulated != "chp":
        net.update_generators(id="chp", regulated_element_id=regulated, regulation_value=20.8)
    assert set(warnings_of(agrees(net))) - {"reference_chosen"} == {warning} - {None}


def test_a_meshed_grid_with_a_phase_shifter_and_node_breaker_switches():
    net = powsybl().network.create_four_substations_node_breaker_network()
    assert "The HVDC converter 'LCC1'" in refusal(xiidm(net))
    net.remove_elements(["HVDC1", "HVDC2"])
    assert "an element is incomplete" in refusal(xiidm(net))
    net.remove_elements(["LCC1", "LCC2", "VSC1", "VSC2"])
    result = state(xiidm(net))
    reference(net, *by_id(result["sources"], "p_kw"))
    (shifter,) = result["transformers"]
    assert shifter["p_lv_kw"] == pytest.approx(1e3 * net.get_2_windings_transformers().p1["TWT"], rel=1e-6)
    kv = net.get_busbar_sections().v
    assert voltages(result)["S1VL1_BBS"] == pytest.approx(kv["S1VL1_BBS"] / 225, abs=1e-7)


def test_psse_with_lines_between_voltage_levels():
    net = powsybl().network.create_ieee14()
    body = net.save_to_binary_buffer("PSS/E").getvalue()
    found = sorted(voltages(state(body)).values())
    assert found == pytest.approx(sorted(reference(net, "B1-G").values()), abs=1e-5)
    assert sorted(voltages(solved(stored(body))).values()) == pytest.approx(found, abs=1e-7)


def test_a_psse_swing_machine_without_a_range_of_q_holds_its_scheduled_voltage():
    net = powsybl().network.create_ieee14()
    wanted = sorted(voltages(state(net.save_to_binary_buffer("PSS/E").getvalue())).values())
    net.create_minmax_reactive_limits(id="B1-G", min_q=0.0, max_q=0.0)
    net.update_buses(id="VL1_0", v_mag=net.get_voltage_levels().nominal_v["VL1"])  # as in a case that was never solved
    result = state(net.save_to_binary_buffer("PSS/E").getvalue())
    assert sorted(voltages(result).values()) == pytest.approx(wanted, abs=1e-6)
    assert "voltage_held" not in warnings_of(result)


@pytest.mark.parametrize(("name", "text", "encoding"), [("a.uct", UCTE, "utf-8"), ("a.dgs", DGS, "latin-1")])
def test_ucte_and_dgs_in_any_encoding(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    net = powsybl().network.load(tmp_path / name)
    wanted = sorted(reference(net, net.get_generators().index[0]).values())
    for body in (text.encode("cp1252"), text.replace("\n", "\r\n").encode("utf-16"), zipped({name.upper(): text})):
        assert sorted(voltages(state(body)).values()) == pytest.approx(wanted, abs=1e-7)


def test_tables_that_powsybl_would_leave_out_are_refused():
    assert "'ElmPvsys'" in refusal(f"{DGS}$$ElmPvsys;ID(a:40);loc_name(a:40)\n13;Roof\n".encode())
    assert state(f"{DGS}$$ElmPvsys;ID(a:40);loc_name(a:40)\n".encode())["status"] == "optimal"
    assert "scale0 of 'Homes'" in refusal(DGS.replace("0.5;1;0", "0.5;1,5;0").encode())
    raw = "0, 100.0, 33\n\n\n0 / END OF GNE DATA, BEGIN INDUCTION MACHINE DATA\n1, '1', 1\n0\nQ\n"
    assert "'INDUCTION MACHINE'" in refusal(raw.encode())


def test_solar_and_wind_are_curtailed_to_the_limits_of_powsybls_flow():
    net = town(sun_mw=14.0)
    body = cgmes(profiles(net))
    assert solved(body)["status"] == "infeasible"
    result = solved(body, control="sgens")
    assert result["status"] == "optimal"
    assert by_id(pipeline.describe_file(body, Options(control="sgens"))["devices"], "kind") == {
        "sun": "pv",
        "mill": "wind",
    }
    for one in result["setpoints"]:
        net.update_generators(id=one["id"], target_p=one["p_kw"] / 1e3, target_q=one["q_kvar"] / 1e3)
    assert max(reference(net).values()) == pytest.approx(1.1, abs=1e-5)
    assert net.get_lines().i2["l1"] < 300.01


def test_without_solar_or_wind_the_units_of_no_stated_kind_are_controlled():
    body = xiidm(town()).replace(b'"SOLAR"', b'"OTHER"')
    assert set(by_id(solved(body, control="sgens")["setpoints"], "p_kw")) == {"mill"}
    result = solved(body.replace(b'"WIND"', b'"OTHER"'), control="sgens")
    assert set(by_id(result["setpoints"], "p_kw")) == {"sun", "mill"}
    assert "'sun' (The sun)" in warnings_of(result)["kind_assumed"]


def test_optimised_taps_give_powsybls_flow_and_the_same_answer_when_stored():
    net, options = town(sun_mw=10.0), {"taps": "optimised", "control": "sgens", "v_max_pu": 1.05}
    body = xiidm(net)
    result, again = solved(body, **options), solved(stored(body, **options))
    taps = by_id(result["taps"], "tap_pos")
    assert taps["main hv"] > 1
    assert by_id(result["taps"], "ratio")["main hv"] == pytest.approx(1 + TAP_STEP * taps["main hv"])
    assert by_id(again["taps"], "tap_pos")["main hv"] == taps["main hv"]
    assert again["welfare"] == pytest.approx(result["welfare"], rel=1e-3)
    net = town(sun_mw=10.0, main_tap=taps["main hv"])
    for one in result["setpoints"]:
        net.update_generators(id=one["id"], target_p=one["p_kw"] / 1e3, target_q=one["q_kvar"] / 1e3)
    net.update_ratio_tap_changers(id="station", tap=4 + taps["station"])
    assert voltages(result) == pytest.approx(reference(net), abs=1e-6)


def test_a_snapshot_has_the_same_voltages_loadings_and_names():
    net = town()
    limit(net, "station", 500.0)
    direct, again = state(body := xiidm(net)), state(snapshot := stored(body))
    assert {bus: voltages(again)[bus] for bus in voltages(direct)} == pytest.approx(voltages(direct), abs=1e-9)
    loadings = by_id(direct["transformers"], "loading_percent")
    assert loadings["station"] == pytest.approx(by_id(direct["transformers"], "i_lv_a")["station"] / 5 * (1 + TAP_STEP))
    assert by_id(again["transformers"], "loading_percent") == pytest.approx(loadings, rel=0.02)
    assert load_network(snapshot, Options()).names["lines"] == {name: f"Cable {name}" for name in ("l1", "l2", "l3")}


def test_the_selected_or_else_the_lowest_permanent_limit_holds():
    net = town()
    limit(net, "l1", 100.0, group_name="summer")
    limit(net, "l2", 0.5, "APPARENT_POWER", "TWO")
    result = state(xiidm(net))
    assert [one["id"] for one in result["violations"]] == ["l2"]
    assert "'l2' (Cable l2)" in warnings_of(result)["limit_as_current"]
    unselected = xiidm(net).replace(b' selectedOperationalLimitsGroupIds1="DEFAULT"', b"")
    assert {one["id"] for one in state(unselected)["violations"]} == {"l1", "l2"}


def test_a_breaker_restores_supply_unless_it_is_locked_or_a_disconnector():
    net = town(sun_mw=1.0)
    net.update_lines(id="l2", connected1=False, connected2=False)
    texts = profiles(net)
    assert solved(cgmes(texts))["unserved_kw"] > 0
    for body, options in ((cgmes(texts), {"switches": "optimised"}), (stored(cgmes(texts), switches="optimised"), {})):
        result = solved(body, **options)
        assert result["switching"] == [{"table": "switches", "id": "tie", "closed": True}]
        assert result["unserved_kw"] == 0
    locked = texts | {
        "SSH": texts["SSH"].replace("</cim:Breaker>", "<cim:Switch.locked>true</cim:Switch.locked></cim:Breaker>")
    }
    for other in (locked, {name: text.replace("cim:Breaker", "cim:Disconnector") for name, text in texts.items()}):
        assert "no breaker" in warnings_of(solved(cgmes(other), switches="optimised"))["ignored_option"]


def test_a_grid_without_a_source_is_refused():
    net = town()
    net.update_generators(id="grid", connected=False)
    assert "no source" in refusal(xiidm(net))
