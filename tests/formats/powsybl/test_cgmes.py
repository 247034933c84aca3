"""What PowSyBl alone would miss in CGMES profiles."""

import re

import pytest

from opfd import pipeline
from opfd.schemas.options import Options
from tests.support.powsybl_grids import cgmes, profiles, refusal, solved, town, town_profiles, voltages, warnings_of


def described(cim_class, key, is_new=True, **attributes):
    """Return an object as XML. An underscore stands for the dot, and a value that begins with # is a reference."""
    parts = [
        f'<cim:{name} rdf:resource="#_{value[1:]}"/>'
        if str(value).startswith("#")
        else f"<cim:{name}>{value}</cim:{name}>"
        for name, value in ((name.replace("_", "."), value) for name, value in attributes.items())
    ]
    identity = f'rdf:ID="_{key}"' if is_new else f'rdf:about="#_{key}"'
    return f"<cim:{cim_class} {identity}>{''.join(parts)}</cim:{cim_class}>"


def node(name):
    """Return the id of the town's connectivity node with this name."""
    return next(bus["id"] for bus in pipeline.describe_file(cgmes(), Options())["buses"] if name in bus["name"])


def attached(cim_class, key, **attributes):
    terminal = {"Terminal_ConductingEquipment": f"#{key}", "Terminal_ConnectivityNode": f"#{node('West')}"}
    own = described(cim_class, key, IdentifiedObject_name="New one", Equipment_EquipmentContainer="#MV", **attributes)
    return own + described("Terminal", f"{key}-t", ACDCTerminal_sequenceNumber=1, **terminal)


def edited(old, new, *names):
    texts = town_profiles()
    assert any(re.search(old, text, re.DOTALL) for text in texts.values())
    return cgmes(
        {k: re.sub(old, new, text, flags=re.DOTALL) if k in (names or texts) else text for k, text in texts.items()}
    )


def test_an_inverter_is_a_device_and_a_battery_is_not():
    equipment = hypothesis = ""
    for key, unit in (("roof", "PhotoVoltaicUnit"), ("battery", "BatteryUnit")):
        sizes = {
            "PowerElectronicsConnection_ratedS": 0.5,
            "PowerElectronicsConnection_PowerElectronicsUnit": f"#{key}-u",
        }
        equipment += attached("PowerElectronicsConnection", key, **sizes) + described(unit, f"{key}-u")
        powers = {"PowerElectronicsConnection_p": -0.4, "PowerElectronicsConnection_q": 0.1}
        hypothesis += described("PowerElectronicsConnection", key, is_new=False, **powers)
    body, options = cgmes(EQ=equipment, SSH=hypothesis), {"control": "sgens"}
    devices = {one["id"]: one for one in pipeline.describe_file(body, Options(**options))["devices"]}
    assert set(devices) == {"sun", "mill", "roof"}
    assert [devices["roof"][field] for field in ("kind", "p_max_kw", "s_max_kva", "name")] == [
        "pv",
        400,
        500,
        "New one",
    ]
    loads = {one["id"]: (one["p_kw"], one["q_kvar"]) for one in solved(body, goal="state")["loads"]}
    assert loads["roof"] == loads["battery"] == pytest.approx((-400, 100))


def test_an_external_grid_without_its_mandatory_limits_is_the_source():
    powers = {"ExternalNetworkInjection_p": 0, "ExternalNetworkInjection_q": 0}
    hypothesis = described("ExternalNetworkInjection", "upstream", is_new=False, **powers)
    result = solved(cgmes(EQ=attached("ExternalNetworkInjection", "upstream"), SSH=hypothesis))
    assert [one["id"] for one in result["sources"]] == ["upstream"]
    assert "voltage_held" in warnings_of(result)


def test_a_fuse_is_a_switch():
    closed = {k: text.replace("open>true", "open>false") for k, text in town_profiles().items()}
    fused = {k: text.replace("cim:Breaker", "cim:Fuse") for k, text in closed.items()}
    assert voltages(solved(cgmes(fused))) == pytest.approx(voltages(solved(cgmes(closed))))
    assert voltages(solved(cgmes(fused))) != pytest.approx(voltages(solved(cgmes())))


@pytest.mark.parametrize("is_disconnected", [False, True])
def test_a_load_is_off_if_it_is_out_of_service_or_disconnected(is_disconnected):
    body = cgmes(SSH=described("Equipment", "load-west", is_new=False, Equipment_inService="false"))
    if is_disconnected:
        body = edited(r'(about="#_load-west_EC_T_1".*?connected>)true', r"\1false", "SSH")
    result, before = solved(body), solved(cgmes())
    assert voltages(result).keys() == voltages(before).keys()
    assert before["sources"][0]["p_kw"] - result["sources"][0]["p_kw"] == pytest.approx(2000, rel=0.01)


@pytest.mark.parametrize("idle", ["spare", "tie", "load-west"])
def test_a_generator_settles_without_the_equipment_that_is_out_of_service(idle):
    net = town()
    ends = {"voltage_level1_id": "MV", "bus1_id": "mv", "voltage_level2_id": "MV", "bus2_id": "end"}
    net.create_lines(id="spare", **ends, r=1.0, x=0.5, g1=0.0, g2=0.0, b1=0.0, b2=0.0)
    net.close_switch("tie")
    net.create_minmax_reactive_limits(id="chp", min_q=-9.0, max_q=9.0)
    net.update_generators(id="chp", target_v=20.8, voltage_regulator_on=True)
    net.update_generators(id="chp", regulated_element_id="mill", regulation_value=20.8)
    body = cgmes(profiles(net), SSH=described("Equipment", idle, is_new=False, Equipment_inService="false"))
    assert voltages(solved(body, goal="state"))[node("End")] == pytest.approx(20.8 / 20, abs=1e-6)


def test_coordinates_come_from_the_container_or_else_from_a_route():
    places = {"LV": [(3.5e5, 5.2e6)], "l3": [(1, 2), (3, 4), (5, 6)]}
    located = "".join(
        described("Location", f"at-{owner}", Location_PowerSystemResources=f"#{owner}")
        + "".join(
            described(
                "PositionPoint",
                f"{owner}-{number}",
                PositionPoint_Location=f"#at-{owner}",
                PositionPoint_sequenceNumber=number,
                PositionPoint_xPosition=x,
                PositionPoint_yPosition=y,
            )
            for number, (x, y) in enumerate(points)
        )
        for owner, points in places.items()
    )
    head = town_profiles()["TP"].partition("<md:FullModel")[0]
    body = cgmes(town_profiles() | {"GL": f"{head}{located}</rdf:RDF>"})
    found = {bus["id"]: (bus["x"], bus["y"]) for bus in pipeline.describe_file(body, Options())["buses"] if bus["x"]}
    assert found == {node("Lv"): (3.5e5, 5.2e6), node("West"): (1, 2), node("End"): (5, 6)}
    assert voltages(solved(body)) == pytest.approx(voltages(solved(cgmes())))


def test_what_powsybl_leaves_out_is_refused_by_name():
    assert "The Clamp 'new' (New one) is not imported" in refusal(cgmes(EQ=attached("Clamp", "new")))
    assert "'new' (New one) lacks its P or Q" in refusal(cgmes(EQ=attached("EnergyConsumer", "new")))
    assert "'l1' (Cable l1) is not imported" in refusal(edited("<cim:ACLineSegment.x>2<.*?>", "", "EQ"))
    assert "single phases" in refusal(cgmes(EQ=described("ACLineSegmentPhase", "a")))
    assert "The ground 'new'" in refusal(cgmes(EQ=attached("Ground", "new")))
    assert "RatioTapChanger" in refusal(edited("<cim:TapChanger.highStep>8<.*?>", "", "EQ"))


def test_a_limit_that_is_lost_is_named():
    result = solved(edited("<cim:OperationalLimit.OperationalLimitType .*?>", "", "EQ"))
    assert "'l1' (Cable l1)" in warnings_of(result)["ignored_limit"]


@pytest.mark.parametrize(("version", "missing"), [("100", "EQ"), ("100", "SSH"), ("16", "SSH"), ("16", "TP")])
def test_a_missing_profile_is_named(version, missing):
    assert f"({missing}) profile" in refusal(cgmes({k: v for k, v in town_profiles(version).items() if k != missing}))


def test_two_instants_and_other_versions_are_refused():
    texts = town_profiles()
    assert "of one instant" in refusal(cgmes(texts | {"SSH2": texts["SSH"].replace(".p>2<", ".p>3<")}))
    assert "CGMES 2.4.15 or 3.0" in refusal(edited("TC57/CIM100#", "TC57/2009/CIM-schema-cim14#"))
