"""Unbalanced grids, built straight as the model."""

import numpy as np

from opfd.grid.injections import Injections
from opfd.grid.unbalanced.feeder import (
    Bus,
    Connection,
    End,
    Feeder,
    Line,
    Load,
    LoadModel,
    Source,
    Transformer,
    Winding,
)
from opfd.pipeline import solve_network
from opfd.schemas.options import Options
from opfd.schemas.result import Result
from tests.support.solving import warm_up

PHASES = np.exp(-2j * np.pi / 3 * np.arange(3))
ABC, ABCN = (1, 2, 3), (1, 2, 3, 4)
WYE, DELTA = ((1, 4), (2, 4), (3, 4)), ((1, 2), (2, 3), (3, 1))
BAND = (0.9, 1.06)


def cable(name, first, second, nodes=ABCN, ohm=0.05, **more):
    impedance = ohm * ((1 + 0.3j) * np.eye(len(nodes)) + (0.2 + 0.8j))
    return Line(name, (End(first, nodes), End(second, nodes)), impedance, **more)


def customer(bus, ports, band=BAND):
    return Connection(bus, ports, 0.4 if ports[0][1] in ABC else 0.4 / 3**0.5, band)


def with_pv(feeder, places, kva=30.0):
    devices = Injections.unlimited(
        [f"pv{k}" for k in range(len(places))], ["pv"] * len(places), np.array([at.bus for at in places], np.int64)
    )
    devices.s_max[:] = devices.p_range[:, 1] = kva
    devices.p_range[:, 0], devices.fair_weight[:], devices.fair_offset[:] = 0, 1, 0.01
    devices.p_cost[:, 2] = devices.q_cost[:, 2] = 0.01 / kva
    feeder.devices, feeder.device_connections = devices, places
    return feeder


def lane(houses=4, kva=30.0, copies=1):
    """A Dyn transformer and a four-wire cable that is earthed at its star point. Bus 1 is the busbar, and from bus 2 on
    each house has a load and PV on the next phase. Each copy is an island."""
    buses, lines, transformers, loads, places, sources = [], [], [], [], [], []
    for copy in range(copies):
        first, tag = len(buses), "" if copies == 1 else f" {copy}"
        buses += [Bus(f"mv{tag}", 20.0), *(Bus(f"b{k}{tag}", 0.4) for k in range(houses + 1))]
        sources.append(Source(first, ABC, 20 / 3**0.5 * PHASES))
        windings = [
            Winding(first, DELTA, 20.0, 0.6, i_max_a=250 / 20 / 3**0.5),
            Winding(first + 1, WYE, 0.4 / 3**0.5, 0.6),
        ]
        transformers.append(Transformer(f"station{tag}", windings, 250.0, (4.0,), 0.2 + 0.3j))
        rod = (End(first + 1, (4,)), End(first + 1, (0,)))
        lines.append(Line(f"rod{tag}", rod, np.array([[2.0 + 0j]]), is_listed=False))
        for k in range(houses):
            lines.append(cable(f"cable{k}{tag}", first + k + 1, first + k + 2, i_max_a=200.0))
            places.append(customer(first + k + 2, (WYE[k % 3],)))
            loads.append(Load(f"house{k}{tag}", places[-1], 2 + 0.5j))
    grids = Injections.unlimited(
        [f"grid{k}" for k in range(copies)], ["source"] * copies, np.array([one.bus for one in sources])
    )
    names = {"format": "snapshot", "network_id": None, "timestamp": None, "counts": {}, "warnings": []}
    passive = {"buses": buses, "lines": lines, "transformers": transformers, "source_circuits": sources}
    feeder = Feeder(**names, **passive, loads=loads, devices=grids, device_connections=[], sources=grids)
    return with_pv(feeder, places, kva)


def everything():
    """One of each kind of port, load, variable and limit."""
    feeder = lane(3)
    feeder.buses[3].unbalance_max, feeder.buses[2].band = 0.004, BAND
    feeder.source_circuits[0].impedance = (0.5 + 2j) * np.eye(3)
    feeder.buses.append(Bus("yard", 0.4))
    feeder.lines.append(cable("switch", 4, 5, ohm=1e-7, i_max_a=20.0))
    feeder.lines[1].shunt = 1e-3j * np.eye(4)
    feeder.loads += [
        Load("motor", customer(3, DELTA), 6 + 3j, LoadModel(0.8, 3.0)),
        Load("above", customer(2, WYE), 5 + 1j, LoadModel(most=0.8)),
        Load("sagging", customer(5, (WYE[1],)), 4 + 2j, LoadModel(low=0.5, least=1.3, most=1.4)),
    ]
    return with_pv(feeder, [*feeder.device_connections, customer(5, WYE), customer(2, (DELTA[0],))])


def solved(feeder, warm=None, **options):
    warm_up()
    result = solve_network(feeder, Options(**options), warm=warm).result
    Result.model_validate(result)
    return result
