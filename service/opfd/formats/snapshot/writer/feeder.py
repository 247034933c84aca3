"""Writes a Feeder's buses, sources, loads and devices as those of a snapshot, connected by node numbers."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator
from statistics import mode

import numpy as np

from opfd.formats.snapshot.columns import BAND_FIELDS, USUAL_BAND, Band
from opfd.formats.snapshot.unbalanced.sources import ANGLES_DEG
from opfd.formats.snapshot.unbalanced.to_feeder import NO_LIMIT_PU
from opfd.formats.snapshot.writer.draft import Element, element
from opfd.formats.snapshot.writer.feeder_branches import impedance_fields, write_lines, write_transformers
from opfd.formats.snapshot.writer.injections import behaviour_fields, energy_fields, power_limits
from opfd.formats.text.findings import Findings
from opfd.grid.injections import Injections
from opfd.grid.unbalanced.feeder import EARTH, NO_BAND, Bus, Connection, End, Feeder, Load, LoadModel
from opfd.wording import name_some

_LEAST_KV = 1e-3
_NEAR_ITS_LEVEL = (0.5, 1.5)  # pu


def feeder_tables(feeder: Feeder, findings: Findings) -> dict[str, list[Element]]:
    """Return the snapshot's tables for a feeder."""
    places = feeder.device_connections + [load.at for load in feeder.loads]
    usual = mode([at.band for at in places if at.band != NO_BAND] or [USUAL_BAND])
    bands = [usual if bus.band == NO_BAND else bus.band for bus in feeder.buses]

    def place(at: Connection) -> Element:
        ports = [list(port) for port in at.ports]
        return element(bus=feeder.buses[at.bus].id, ports=ports, rated_kv=at.kv, **_band(at.band, bands[at.bus]))

    warn_of_voltage_controls(feeder, findings)
    lines, shunts = write_lines(feeder)
    return {
        "buses": list(map(_bus, feeder.buses, bands)),
        "sources": list(write_sources(feeder)),
        "lines": lines,
        "transformers": write_transformers(feeder, findings),
        "shunts": shunts,
        "loads": [{"id": name} | place(own[0].at) | load_fields(own) for name, own in parts_by_id(feeder).items()],
        "devices": [
            {"id": feeder.devices.ids[row]} | place(at) | device_fields(feeder.devices, row)
            for row, at in enumerate(feeder.device_connections)
        ],
    }


def warn_of_voltage_controls(feeder: Feeder, findings: Findings) -> None:
    if generators := [feeder.loads[one.load].id for one in feeder.voltage_controls]:
        message = "A snapshot has no regulators. These generators keep their reactive power until a reading has q_kvar"
        findings.warn("regulators_fixed", f"{message}: {name_some(generators)}.")


def _band(band: Band, default: Band) -> Element:
    """Return the fields of a voltage band that differ from the default."""
    sides = zip(BAND_FIELDS, band, default, strict=True)
    return {field: min(value, NO_LIMIT_PU) for field, value, usual in sides if value != usual}


def _bus(bus: Bus, band: Band) -> Element:
    return element(
        id=bus.id,
        vn_kv=max(bus.vn_kv, _LEAST_KV),
        **_band(band, USUAL_BAND),
        band_at="customers" if bus.band == NO_BAND else None,
        unbalance_max_percent=100 * bus.unbalance_max,
        x=bus.x,
        y=bus.y,
    )


def write_sources(feeder: Feeder) -> Iterator[Element]:
    table = feeder.sources
    for row, source in enumerate(feeder.source_circuits):
        star, first = source.star or End(source.bus, (EARTH,) * len(source.nodes)), source.vm_pu * source.kv.item(0)
        pu = abs(first) * math.sqrt(3) / max(feeder.buses[source.bus].vn_kv, _LEAST_KV)
        is_odd = bool(first) and not _NEAR_ITS_LEVEL[0] < pu < _NEAR_ITS_LEVEL[1]
        angles = (np.angle(source.kv * first.conjugate(), deg=True).round(11) + 0.0).tolist()
        yield element(
            id=table.ids[row],
            bus=feeder.buses[source.bus].id,
            ports=[list(port) for port in zip(source.nodes, star.nodes, strict=True)],
            star_bus=None if star.bus == source.bus else feeder.buses[star.bus].id,
            rated_kv=abs(first) if is_odd else None,
            vm_pu=1.0 if is_odd else pu,
            va_deg=math.degrees(cmath.phase(first)),
            angles_deg=None if tuple(angles) == ANGLES_DEG[: len(angles)] else angles,
            **({} if source.impedance is None else impedance_fields(source.impedance)),
            **power_limits(table.p_range[row], table.q_range[row]),
            price=table.p_cost[row, 1] or None,
            in_service=bool(table.in_service[row]),
        )


def parts_by_id(feeder: Feeder) -> dict[str, list[Load]]:
    """Return the rows that the feeder has for each load."""
    parts = defaultdict(list)
    for load in feeder.loads:
        parts[load.id].append(load)
    return parts


def load_fields(parts: list[Load]) -> Element:
    """Return the power and voltage terms of one load, from the parts that the feeder has for it."""
    p, q = [part.kva.real for part in parts], [part.kva.imag for part in parts]
    (p_kw, p_shares), (q_kvar, q_shares) = _shared(p, q), _shared(q, p)
    terms = list(map(_term, p_shares, q_shares, (part.model for part in parts)))
    return element(
        p_kw=p_kw, q_kvar=q_kvar, voltage_terms=None if terms == [{}] else terms, in_service=parts[0].in_service
    )


def _shared(own: list[float], other: list[float]) -> tuple[float, list[float]]:
    """Return a load's total P or Q, and each part's share of it.

    If that power is zero, the shares are those of the `other` power, in case a later reading gives it a value.
    """
    parts = own if any(own) else other if any(other) else [1.0] * len(own)
    largest = max(parts, key=abs)
    whole = sum(parts) if abs(sum(parts)) > 1e-2 * abs(largest) else largest
    return whole if any(own) else 0.0, [part / whole for part in parts]


def _term(p_share: float, q_share: float, model: LoadModel) -> Element:
    return element(
        p_share=None if p_share == 1 else p_share,
        q_share=None if q_share == 1 else q_share,
        p_exponent=model.p_exponent or None,
        q_exponent=model.q_exponent or None,
        from_pu=model.least or None,
        to_pu=model.most if model.most < NO_LIMIT_PU else None,
        low_pu=model.low or None,
        edge_exponent=model.edge_exponent or None,
    )


def device_fields(table: Injections, row: int) -> Element:
    rating, loss = table.s_max[row], table.q_cost[row, 2]
    if alpha := table.fair_alpha[row] * (table.fair_weight[row] > 0):
        utility = element(kind="log" if alpha == 1 else "alpha_fair", alpha=None if alpha == 1 else alpha)
        utility |= element(weight=table.fair_weight[row], offset=table.fair_offset[row])
    else:
        utility = element(kind="quadratic", c1=-table.p_cost[row, 1], c2=table.p_cost[row, 2] - loss)
    q_range = np.where(
        table.q_range[row] * (-1, 1) < rating, table.q_range[row], np.inf
    )  # A Q limit at or beyond the rating is left out.
    return element(
        kind=table.kinds[row],
        s_max_kva=rating,
        **power_limits(table.p_range[row], q_range),
        pf_min=1 / math.hypot(1, table.tan_phi[row]) or None,
        eta=loss * rating,
        utility=utility,
        **energy_fields(table, row),
        **behaviour_fields(table, row),
        in_service=bool(table.in_service[row]),
    )
