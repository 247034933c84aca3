"""A small distribution grid built in PowSyBl, its exports, and PowSyBl's power flow as the reference."""

import io
import zipfile
from functools import cache

import pytest

from opfd import pipeline
from opfd.formats.powsybl.importer import powsybl
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError

BUSES = {"hv": "HV", "mv": "MV", "east": "MV", "west": "MV", "end": "MV", "lv": "LV", "aux": "AUX"}
KV = {"HV": 110.0, "MV": 20.0, "LV": 0.4, "AUX": 10.0}
TAP_STEP = 0.015


def town(sun_mw=6.0, main_tap=1):
    """A 110 kV supply, a three-winding transformer with a tap, an open 20 kV ring, and a 0.4 kV station."""
    net = powsybl().network.create_empty("town")
    net.create_substations(id="S")
    for level, kv in KV.items():
        net.create_voltage_levels(id=level, substation_id="S", topology_kind="BUS_BREAKER", nominal_v=kv)
    for bus, level in BUSES.items():
        net.create_buses(id=bus, name=f"{bus.title()} Süd", voltage_level_id=level)

    def at(bus, side=""):
        return {f"voltage_level{side}_id": BUSES[bus], f"bus{side}_id": bus}

    legs = {"r1": 0.9, "x1": 38.0, "g1": 2e-6, "b1": -6e-6, "r2": 0.8, "x2": -1.5, "r3": 1.6, "x3": 30.0}
    rated = {"rated_u0": 110.0, "rated_u1": 110.0, "rated_u2": 20.4, "rated_u3": 10.2}
    sizes = {"rated_s1": 40.0, "rated_s2": 40.0, "rated_s3": 10.0, "g2": 0.0, "b2": 0.0, "g3": 0.0, "b3": 0.0}
    net.create_3_windings_transformers(
        id="main", **at("hv", 1), **at("mv", 2), **at("aux", 3), **legs, **rated, **sizes
    )
    station = {"rated_u1": 0.41, "rated_u2": 20.5, "rated_s": 0.63, "r": 6.0, "x": 36.0, "g": 0.0, "b": 0.0}
    net.create_2_windings_transformers(id="station", name="Mill", **at("lv", 1), **at("east", 2), **station)
    _add_tap(net, "main", main_tap, side="ONE")
    _add_tap(net, "station", 1)
    for name, near, far, ohm in (("l1", "mv", "east", 4.0), ("l2", "mv", "west", 1.0), ("l3", "west", "end", 0.5)):
        shunts = {"g1": 0.0, "g2": 0.0, "b1": 1e-4, "b2": 1e-4}
        net.create_lines(id=name, name=f"Cable {name}", **at(near, 1), **at(far, 2), r=ohm, x=ohm / 2, **shunts)
        limit(net, name, 300.0)
    net.create_switches(
        id="tie", name="Ring tie", voltage_level_id="MV", bus1_id="end", bus2_id="east", kind="BREAKER", open=True
    )
    for bus, mw in (("west", 2.0), ("lv", 0.3), ("aux", 1.0)):
        net.create_loads(id=f"load-{bus}", name=f"Homes {bus}", **at(bus), p0=mw, q0=mw / 4)
    supply = {"min_p": -100.0, "max_p": 100.0, "target_p": 0.0, "target_v": 112.2, "voltage_regulator_on": True}
    net.create_generators(id="grid", **at("hv"), **supply)
    units = (("sun", "SOLAR", "east", sun_mw), ("mill", "WIND", "end", 1.0), ("chp", "THERMAL", "west", 0.5))
    for name, kind, bus, mw in units:
        fixed = {"target_p": mw, "target_q": 0.0, "voltage_regulator_on": False, "min_p": 0.0, "max_p": 1.1 * mw}
        net.create_generators(id=name, name=f"The {name}", energy_source=kind, rated_s=1.1 * mw, **at(bus), **fixed)
        net.create_minmax_reactive_limits(id=name, min_q=-mw / 10, max_q=mw / 10)
    return net


def _add_tap(net, transformer, position, **side):
    import pandas

    changer = {"id": transformer, "tap": 4 + position, "low_tap": 0, "oltc": True, **side}
    changer |= {"regulating": False, "target_v": 20.0, "target_deadband": 0.0, "regulated_side": "TWO"}
    steps = [
        {"id": transformer, "rho": 1 / (1 + TAP_STEP * step), "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}
        for step in range(-4, 5)
    ]
    net.create_ratio_tap_changers(*(pandas.DataFrame(rows).set_index("id") for rows in ([changer], steps)))


def limit(net, element, value, kind="CURRENT", side="ONE", **more):
    import pandas

    row = {"element_id": element, "name": "permanent", "side": side, "type": kind, "value": value}
    net.create_loading_limits(pandas.DataFrame([row | {"acceptable_duration": -1} | more]).set_index("element_id"))


def profiles(net, version="100"):
    """Return PowSyBl's CGMES export as texts by profile. In version 100 it is node-breaker, and in 16 bus-branch."""
    packed = net.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version})
    with zipfile.ZipFile(packed) as archive:
        return {
            name.removesuffix(".xml").rpartition("_")[2]: archive.read(name).decode() for name in archive.namelist()
        }


@cache
def town_profiles(version="100"):
    return profiles(town(), version)


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def cgmes(texts=None, **added):
    """Return a ZIP of these profiles or the town's, with more XML at the end of those that `added` names."""
    texts = texts or town_profiles()
    return zipped(
        {
            f"town_{name}.xml": text.replace("</rdf:RDF>", f"{added.get(name, '')}</rdf:RDF>")
            for name, text in texts.items()
        }
    )


def xiidm(net):
    return net.save_to_string("XIIDM").encode()


def solved(body, **options):
    return pipeline.solve(body, Options(**options)).result


def voltages(result):
    return {bus["id"]: bus["vm_pu"] for bus in result["buses"] if bus["vm_pu"] is not None}


def warnings_of(result):
    return {warning["code"]: warning["message"] for warning in result["warnings"]}


def refusal(body, status=422, **options):
    with pytest.raises(InputError) as raised:
        solved(body, **options)
    assert raised.value.status == status
    return str(raised.value)


def reference(net, *slacks):
    """Run PowSyBl's power flow, and return the voltage of each bus in pu."""
    flow = powsybl().loadflow
    settings = {
        "slackBusSelectionMode": "NAME",
        "slackBusesIds": ",".join(net.get_generators().bus_id[[*slacks] or ["grid"]]),
    }
    parameters = flow.Parameters(
        distributed_slack=False,
        component_mode=flow.ComponentMode.ALL_CONNECTED,
        read_slack_bus=False,
        provider_parameters=settings | {"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    assert flow.run_ac(net, parameters)[0].status.name == "CONVERGED"
    buses, kv = net.get_bus_breaker_view_buses(), net.get_voltage_levels().nominal_v
    return (buses.v_mag / buses.voltage_level_id.map(kv)).dropna().to_dict()
