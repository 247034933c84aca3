"""The commands that change the settings of the whole circuit or of its buses."""

import math

from opfd.formats.opendss.circuit import EARTH_MODELS, Circuit
from opfd.formats.opendss.commands import RUN_IT_YOURSELF
from opfd.formats.opendss.elements.loads import Load
from opfd.formats.opendss.elements.switches import reset_switches
from opfd.formats.opendss.syntax import Pair, ScriptError, pairs_of, statements, unsupported
from opfd.formats.opendss.values import flag, integer, number
from opfd.wording import quoted

USUAL_HZ = 60.0

_NUMBERS = {
    "loadmult": "load_mult",
    "genmult": "gen_mult",
    "%growth": "growth_percent",
    "normvminpu": "v_min",
    "normvmaxpu": "v_max",
}
_MOST_BASES = 100


def base_frequency(circuit: Circuit, value: str, before: float | None) -> float:
    """Return the base frequency that `value` sets, with a warning if it changes after New Circuit."""
    if not 1 <= (hz := number(value)) <= 1000:
        raise ScriptError("The base frequency must be from 1 to 1000 Hz.")
    if circuit.name is not None and hz != (before or USUAL_HZ):
        circuit.warn(
            "late_frequency", "The base frequency is set after New Circuit, but it applies from the start. See"
        )
    return hz


def set_option(circuit: Circuit, name: str, value: str, typed_hz: float | None) -> None:
    """Apply one option of `Set`. Those not named here affect only how OpenDSS solves or reports, and are ignored."""
    if name in _NUMBERS:
        setattr(circuit, _NUMBERS[name], number(value))
    elif name == "year":
        circuit.year = integer(value)
    elif name == "controlmode":
        circuit.controls_act = not value.startswith("o")
    elif name == "voltagebases":
        circuit.voltage_bases = [kv for kv in circuit.numbers(value) if kv > 0][:_MOST_BASES]
    elif name == "earthmodel":
        circuit.earth_model = circuit.choose(EARTH_MODELS, value, "carson")
    elif name in ("allocationfactors", "cfactors"):
        for load in _loads(circuit):
            setattr(load, name[:-1], number(value))
            load.changed(name[:-1])
            load.edited()
    elif name == "mode":
        reset_switches(circuit)
        if not value.startswith("s"):
            message = "The script sets a mode, but opfd takes the circuit at one instant, without its shapes. See"
            circuit.warn("one_instant", message)
    elif (
        (name == "frequency" and number(value) not in (circuit.hz, typed_hz))
        or (name == "loadmodel" and not value.startswith("p"))
        or (name == "cktmodel" and value.startswith("p"))
        or (name in ("longlinecorrection", "ignoregenqlimits") and flag(value))
        or name in ("%normal", "statevar", "injcurrent", "iterminal", "yprim")
    ):
        raise unsupported(f"{name}={quoted(value)}")


def _loads(circuit: Circuit) -> list[Load]:
    circuit.work.spend("edits by BatchEdit and the like", 2 * len(circuit.elements[Load.KIND]))
    return [load for load in circuit.elements[Load.KIND].values() if isinstance(load, Load)]


def refuse_allocation(circuit: Circuit) -> None:
    """Refuse AllocateLoads if any load is given by xfkVA or kWh, which are the loads that it would change."""
    if any(load.given_by in ("xfkva", "kwh") for load in _loads(circuit)):
        raise unsupported("AllocateLoads", RUN_IT_YOURSELF)


def warn_of_update(circuit: Circuit, pairs: list[Pair]) -> None:
    if pairs:
        circuit.warn("no_effect", "Update is short for UpdateStorage and, as in OpenDSS, edits nothing. See")


def _by_name(pairs: list[Pair], *names: str) -> dict[str, str]:
    """Return a command's values by the full parameter `names`, whether they are given by name or by position."""
    found = {}
    for position, (word, value) in enumerate(pairs[: len(names)]):
        found[next((name for name in names if word and name.startswith(word)), names[position])] = value
    return found


def set_kv_base(circuit: Circuit, pairs: list[Pair]) -> None:
    typed = _by_name(pairs, "bus", "kvll", "kvln")
    kv = number(typed["kvln"]) * math.sqrt(3) if "kvln" in typed else number(typed.get("kvll", "0"))
    if kv > 0:
        circuit.bus_kv[typed.get("bus", "").partition(".")[0]] = kv


def set_bus_xy(circuit: Circuit, pairs: list[Pair]) -> None:
    typed = _by_name(pairs, "bus", "x", "y")
    circuit.coordinates[typed.get("bus", "")] = number(typed.get("x", "0")), number(typed.get("y", "0"))


def read_coordinates(circuit: Circuit, name: str, *, latitude_first: bool) -> None:
    """Read a file of bus coordinates. A row that is not a bus and two numbers, such as a heading, is skipped."""
    if (key := circuit.bundle.find(name, circuit.folder)) is None:
        circuit.warn("no_coordinates", "The file of coordinates is not in the bundle. See")
        return
    for _, line in statements(circuit.text(key).lower()):
        try:
            plain = "=" not in line and '"' not in line and "!" not in line
            bus, x, y, *_ = line.replace(",", " ").split(None, 3) if plain else (value for _, value in pairs_of(line))
            circuit.coordinates[bus] = (number(y), number(x)) if latitude_first else (number(x), number(y))
        except (ScriptError, ValueError):
            continue
