"""Writes a Feeder's lines and transformers as those of a snapshot, connected by node numbers."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes
from opfd.formats.snapshot.writer.banks import stepped_banks
from opfd.formats.snapshot.writer.draft import Element, element
from opfd.formats.text.findings import Findings
from opfd.grid.banks import Bank
from opfd.grid.unbalanced.feeder import Feeder, Line, Regulator, TapRange, Transformer, at_step
from opfd.schemas.problem import Fault
from opfd.wording import name_some

_PHASES = {1, 2, 3}
_SHUNT_KVA = (1e-6, 1e9)
_MOST_STEPS = 1e4  # from the neutral tap to any position
_LEAST_TAP = 0.01


def impedance_fields(impedance: Complexes) -> Element:
    return {"r_matrix_ohm": impedance.real.tolist(), "x_matrix_ohm": impedance.imag.tolist()}


def write_lines(feeder: Feeder) -> tuple[list[Element], list[Element]]:
    """Return the lines and the shunts. Capacitors and reactors become shunts, so that a reading can switch them."""
    lines, shunts, seen = [], [], Counter(line.id for line in feeder.lines if line.is_listed)
    banks = {bank.row: (bank, steps) for bank, steps in stepped_banks(feeder)}
    for row, line in enumerate(feeder.lines):
        seen[line.id] += not line.is_listed
        name = line.id if line.is_listed or seen[line.id] == 1 else f"{line.id} {seen[line.id]}"
        if shunt := (row in banks and _bank(feeder, line, *banks[row])) or _shunt(feeder, line):
            shunts.append({"id": name} | shunt)
        else:
            lines.append({"id": name} | _line(feeder, line))
    return lines, shunts


def _bank(feeder: Feeder, line: Line, bank: Bank, steps: Element) -> Element | None:
    """Return the line of a bank as a shunt with steps, or None if it is not connected as a shunt is."""
    whole = replace(at_step(line, bank, bank.steps), in_service=line.in_service or not bank.posted)
    shunt = _shunt(feeder, whole)
    return shunt and shunt | steps


def _shunt(feeder: Feeder, line: Line) -> Element | None:
    """Return a line as a shunt if it models a capacitor or reactor bank, and otherwise None."""
    near, far = line.ends
    if line.is_listed or near.open or far.open or line.shunt is not None or line.i_max_a < math.inf:
        return None
    ohms, count = complex(line.impedance[0, 0]), len(near.nodes)
    is_bank = abs(ohms.imag) > abs(ohms.real) and np.array_equal(line.impedance, ohms * np.eye(count))
    if not (is_bank and _PHASES.issuperset(near.nodes) and (near.bus == far.bus or not any(far.nodes))):
        return None
    kv = feeder.buses[near.bus].vn_kv / (1 if _PHASES.issuperset(far.nodes) else math.sqrt(3))
    kva = 1e3 * kv * kv * count / ohms.conjugate()
    if not _SHUNT_KVA[0] < abs(kva) < _SHUNT_KVA[1]:
        return None
    ports = [list(port) for port in zip(near.nodes, far.nodes, strict=True)]
    bus = feeder.buses[near.bus].id
    return element(bus=bus, ports=ports, rated_kv=kv, p_kw=kva.real, q_kvar=kva.imag, in_service=line.in_service)


def _line(feeder: Feeder, line: Line) -> Element:
    near, far = line.ends
    opened = {"from": sorted(near.open), "to": sorted(far.open)}
    # A line that is fully open at both ends is written as out of service, which a reading can undo.
    is_off = all(len(conductors) == len(near.nodes) for conductors in opened.values())
    opened = {} if is_off else opened
    whole = next((end for end, conductors in opened.items() if len(conductors) == len(near.nodes)), None)
    shunt = np.zeros((1, 1)) if line.shunt is None else 1e6 * line.shunt
    return element(
        from_bus=feeder.buses[near.bus].id,
        to_bus=feeder.buses[far.bus].id,
        from_nodes=list(near.nodes),
        to_nodes=None if far.nodes == near.nodes and far.bus != near.bus else list(far.nodes),
        **impedance_fields(line.impedance),
        b_matrix_us=shunt.imag.tolist() if shunt.imag.any() else None,
        g_us=shunt[0, 0].real or None,
        i_max_a=line.i_max_a,
        open_end=whole,
        **{f"{end}_open": [one + 1 for one in some] for end, some in opened.items() if some and end != whole},
        listed=None if line.is_listed else False,
        in_service=line.in_service and not is_off,
    )


def write_transformers(feeder: Feeder, findings: Findings) -> list[Element]:
    regulators = {regulator.transformer: regulator for regulator in feeder.regulators}
    controllable = {changer.row for changer in feeder.tap_changers if changer.winding < 2}
    if fixed := [row for row in regulators if row not in controllable]:
        named = name_some([feeder.transformers[row].id for row in fixed])
        what = "follow the horizon" if feeder.horizon else "stay where they are"
        message = f"A snapshot has no regulators. These taps {what} until a reading has tap_pos: {named}."
        findings.warn("regulators_fixed", message)
    if odd := [one.id for one in feeder.transformers if not _has_plain_iron(one)]:
        what = "a capacitive magnetising current, or one that is not at the second winding"
        findings.add(Fault(message=f"A snapshot cannot express {what}. That concerns {name_some(odd)}."))
    return [
        _transformer(feeder, one, regulators.get(row)) | element(tap_controllable=row in controllable or None)
        for row, one in enumerate(feeder.transformers)
    ]


def _has_plain_iron(transformer: Transformer) -> bool:
    """Tell whether a snapshot can express the magnetising branch: none, or an inductive one at the second winding."""
    return not transformer.iron_percent or (transformer.iron_winding == 1 and transformer.iron_percent.imag >= 0)


def _tap(transformer: Transformer, regulator: Regulator | None) -> Element | None:
    """Return the fields of a tap in steps, or None if it has no range that a snapshot can express."""
    tap = (
        TapRange(regulator.tap_winding, *regulator.tap_range, regulator.tap_step)
        if regulator
        else transformer.tap_range
    )
    if tap is None or tap.winding > 1 or not 0 < tap.step <= 1:
        return None
    ratios = (transformer.windings[tap.winding].tap, tap.least, tap.most)
    position, least, most = steps = [round((ratio - 1) / tap.step, 9) for ratio in ratios]
    if max(map(abs, steps)) > _MOST_STEPS or ratios[0] <= _LEAST_TAP:
        return None
    fields = element(tap_side=("hv", "lv")[tap.winding], tap_step_percent=100 * tap.step, tap_pos=position)
    return fields | element(tap_min=least, tap_max=most, tap_manual=None if regulator else True)


def _transformer(feeder: Feeder, transformer: Transformer, regulator: Regulator | None) -> Element:
    """Return a transformer's fields. If its tap has no range, the range is 0 to 0, so tap readings are set aside."""
    windings = [
        element(
            bus=feeder.buses[winding.bus].id,
            coils=[list(coil) for coil in winding.coils],
            rated_kv=winding.kv,
            r_percent=winding.r_percent,
            ratio=None if winding.tap == 1 else winding.tap,
            i_max_a=winding.rated_a or winding.i_max_a,
        )
        for winding in transformer.windings
    ]
    tap, iron = _tap(transformer, regulator), transformer.iron_percent
    first = transformer.windings[0]
    loading = first.i_max_a / first.rated_a if first.rated_a and first.i_max_a < math.inf else 1
    if tap:
        windings[tap["tap_side"] == "lv"].pop("ratio", None)
    return element(
        id=transformer.id,
        sn_kva=transformer.kva,
        windings=windings,
        x_percent=list(map(float, transformer.x_percent)),
        pfe_kw=iron.real * transformer.kva / 100 or None,
        i0_percent=abs(iron) if iron.imag else None,
        earthing_ppm=None if transformer.earth_ppm == 1 else transformer.earth_ppm,
        **(tap or element(tap_min=0.0, tap_max=0.0)),
        max_loading_percent=None if loading == 1 else 100 * loading,
        in_service=transformer.in_service,
    )
