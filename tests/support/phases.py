"""Small unbalanced snapshots, of which each call gives a new copy, and a script with one of each kind of element."""

from itertools import pairwise

import numpy as np

from opfd import pipeline
from opfd.schemas.options import Options
from opfd.schemas.result import Result
from tests.support.snapshots import as_body

BAND = {"v_min_pu": 0.9, "v_max_pu": 1.06}

SCRIPT = b"""
New Circuit.town basekv=12.47 pu=1.0 bus1=head z1=[0.3 2] z0=[1 6] z2=[0.4 2.5]
New Transformer.reg phases=1 buses=[head.1 boosted.1] kvs=[7.2 7.2] kvas=[1500 1500] xhl=0.01 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
New Line.jumper phases=2 bus1=head.2.3 bus2=boosted.2.3 switch=yes
New Line.main bus1=boosted bus2=far r1=2 x1=3 r0=5 x0=9 c1=50 c0=20 length=1 normamps=90
New Line.loop bus1=boosted bus2=far r1=2 x1=3 r0=5 x0=9 length=1
Open Line.loop 2
New Reactor.coil bus1=far bus2=end r=0.1 x=1
New Capacitor.bank bus1=far kv=12.47 kvar=150
New Transformer.can phases=1 windings=3 buses=[end.1 house.1.0 house.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
~ xhl=2 xht=2 xlt=1.4 %noloadloss=0.2 %imag=0.5
New Load.mill bus1=far kv=12.47 kw=500 kvar=150 conn=delta model=4
New Load.floating bus1=end.1.2.3.4 kv=12.47 kw=90 model=2 rneut=10
New Load.house bus1=house.1 phases=1 kv=0.12 kw=3 model=8 zipv=[0.2 0.3 0.5 0.6 0.4 0 0.5]
New Generator.turbine bus1=end kv=12.47 kw=40 pf=1
New PVSystem.roof bus1=house.1.2 phases=1 kv=0.24 kva=40 pmpp=38 kvarmax=5
Set voltagebases=[12.47 0.208]
"""


def by_sequences(name, start, end, ohm=0.05, **more):
    positive = {"r_ohm": ohm, "x_ohm": 0.4 * ohm}
    return {"id": name, "from_bus": start, "to_bus": end, **positive, "r0_ohm": 4 * ohm, "x0_ohm": 1.6 * ohm} | more


def by_matrices(name, start, end, phases="abcn", ohm=0.05, **more):
    """With a neutral, it is `by_sequences` with the neutral made a conductor."""
    own, shared = np.eye(len(phases)), np.ones((len(phases), len(phases)))
    matrices = {"r_matrix_ohm": (ohm * own).tolist(), "x_matrix_ohm": (ohm * (0.4 * own + shared)).tolist()}
    return {"id": name, "from_bus": start, "to_bus": end, "phases": phases, **matrices} | more


def lane(line=by_sequences, **more):
    """A transformer, and a house with PV on each phase, one behind the other."""
    names = ["busbar", "one", "two", "three"]
    houses = list(zip(names[1:], "abc", strict=True))
    return {
        "buses": [{"id": "mv", "vn_kv": 20}, *({"id": name, "vn_kv": 0.4, **BAND} for name in names)],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.01}],
        "transformers": [
            {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
            | {"vk_percent": 4, "vkr_percent": 1.2, "vector_group": "Dyn11"}
        ],
        "lines": [line(f"to-{end}", start, end, **more) for start, end in pairwise(names)],
        "loads": [{"id": bus, "bus": bus, "phases": phase, "p_kw": 2, "q_kvar": 0.5} for bus, phase in houses],
        "devices": [{"id": bus, "bus": bus, "phases": phase, "s_max_kva": 25, "pf_min": 0.95} for bus, phase in houses],
    }


def suburb():
    """Every field that is by conductor: a split phase on a lateral, an open delta, and a source behind an impedance."""
    halves = [{"bus": "house", "coils": [coil], "rated_kv": 0.12, "r_percent": 1.2} for coil in ([1, 0], [0, 2])]
    open_delta = [
        {"bus": "pole", "coils": [[1, 0], [2, 0]], "rated_kv": 7.2, "r_percent": 0.5, "i_max_a": 7},
        {"bus": "shop", "coils": [[1, 2], [2, 3]], "rated_kv": 0.24, "r_percent": 0.5, "ratio": 1.025},
    ]
    zip_terms = [
        {"p_share": 0.4, "q_share": 0.1, "p_exponent": 2, "q_exponent": 2},
        {"p_share": 0.6, "q_share": 0.9, "from_pu": 0.95, "to_pu": 1.01, "low_pu": 0.5, "edge_exponent": 1},
    ]
    lateral = by_matrices("lateral", "pole", "spur", "b", 2.0, b_matrix_us=[[30]], i_max_a=40)
    return {
        "buses": [
            {"id": "station", "vn_kv": 12.47},
            {"id": "pole", "vn_kv": 12.47, "unbalance_max_percent": 2},
            {"id": "spur", "vn_kv": 12.47},
            {"id": "house", "vn_kv": 0.208, "band_at": "customers", "v_max_pu": 1.025},
            {"id": "shop", "vn_kv": 0.24, "band_at": "customers"},
            {"id": "yard", "vn_kv": 12.47, "earthing_ohm": 25},
        ],
        "sources": [
            {"id": "grid", "bus": "station", "vm_pu": 1.02, "va_deg": 10, "r_ohm": 0.2, "x_ohm": 2, "x0_ohm": 5}
        ],
        "lines": [
            by_matrices("main", "station", "pole", "abc", 1.0),
            lateral,
            {"id": "crossed", "from_bus": "pole", "to_bus": "yard", "from_nodes": [1, 2], "to_nodes": [2, 1]}
            | {"r_matrix_ohm": [[1, 0.2], [0.2, 1]], "x_matrix_ohm": [[2, 1], [1, 2]], "to_open": [2], "listed": False},
        ],
        "transformers": [
            {"id": "can", "sn_kva": 25, "x_percent": [2.04, 2.04, 1.36], "pfe_kw": 0.05, "i0_percent": 0.5}
            | {"windings": [{"bus": "spur", "coils": [[2, 0]], "rated_kv": 7.2, "i_max_a": 4}, *halves]},
            {"id": "bank", "sn_kva": 100, "x_percent": [3], "earthing_ppm": 2, "windings": open_delta},
        ],
        "shunts": [{"id": "capacitor", "bus": "pole", "connection": "delta", "q_kvar": -60}],
        "loads": [
            {"id": "lights", "bus": "house", "ports": [[1, 0]], "rated_kv": 0.12, "p_kw": 2, "q_kvar": 0.4}
            | {"voltage_terms": zip_terms},
            {"id": "motor", "bus": "shop", "connection": "delta", "p_kw": 20, "q_kvar": 8, "v_min_pu": 0.85},
            {"id": "lamp", "bus": "yard", "phases": "b", "p_kw": 5},
        ],
        "devices": [
            {"id": "roof", "bus": "house", "ports": [[1, 2]], "rated_kv": 0.24, "s_max_kva": 30, "pf_min": 0.98},
            {"id": "battery", "bus": "shop", "phases": "ca", "kind": "storage", "s_max_kva": 10, "q_max_kvar": 2}
            | {"utility": {"kind": "quadratic", "c1": 0.3, "c2": 0.02}},
        ],
    }


def solved(snapshot, **options):
    return Result.model_validate(pipeline.solve(as_body(snapshot), Options(**options)).result)


def phasors(result, bus):
    """In volts to earth, by node."""
    rows = [row for row in result.nodes if row.bus == bus and row.v_kv is not None]
    return {row.node: 1e3 * row.v_kv * np.exp(1j * np.radians(row.va_deg)) for row in rows}


def levels(result):
    return {(row.bus, row.node): row.vm_pu for row in result.nodes if row.vm_pu is not None}
