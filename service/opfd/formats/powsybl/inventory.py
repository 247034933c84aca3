"""Lists the equipment in CGMES profiles, so that whatever PowSyBl leaves out is noticed and named."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Iterator
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from opfd.formats.powsybl.cim_terms import CIM, RDF, term
from opfd.schemas.problem import InputError
from opfd.wording import quoted

_VERSIONS = (f"{CIM}2013/CIM-schema-cim16#}}", f"{CIM}CIM100")
_ACTIVE = ("EnergyConsumer.p", "RotatingMachine.p", "EnergySource.activePower")
_POWERS = (*_ACTIVE, "EnergyConsumer.q", "RotatingMachine.q", "EnergySource.reactivePower")
NODES = ("Terminal.ConnectivityNode", "Terminal.TopologicalNode")
CONTAINERS = (
    "ConnectivityNode.ConnectivityNodeContainer",
    "TopologicalNode.ConnectivityNodeContainer",
    "Bay.VoltageLevel",
    "VoltageLevel.Substation",
)
_KEPT = {
    *CONTAINERS,
    *(f"PositionPoint.{name}" for name in ("Location", "sequenceNumber", "xPosition", "yPosition")),
    "Location.PowerSystemResources",
    "PowerSystemResource.Location",
    "ACDCTerminal.sequenceNumber",
    *_POWERS,
    *NODES,
    "IdentifiedObject.name",
    "Equipment.inService",
    "Switch.locked",
    "Terminal.ConductingEquipment",
    "Terminal.phases",
    "OperationalLimit.OperationalLimitSet",
    "OperationalLimitSet.Terminal",
    "OperationalLimitSet.Equipment",
}
_WITHOUT_EFFECT = ("BusbarSection", "Junction", "GroundingImpedance", "PetersenCoil")  # on a balanced power flow
_LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "EnergySource")
_BY_PHASE = ("ACLineSegmentPhase", "EnergyConsumerPhase", "PowerElectronicsConnectionPhase", "TransformerTank")
_TAP_CHANGER = re.compile("RatioTapChanger|PhaseTapChanger(?:Linear|Symmetrical|Asymmetrical|Tabular)")
_FEWER_PHASES = {
    f"PhaseCode.{phases}{neutral}" for phases in ("A", "B", "C", "AB", "AC", "BC") for neutral in ("", "N")
}


class Inventory:
    """The objects of a set of profiles: for each id its class, and a few of its attributes."""

    def __init__(self) -> None:
        self._classes: dict[str, str] = {}
        self.values: dict[str, dict[str, str]] = defaultdict(dict)  # by attribute, and then by id
        self._powers_in: dict[str, str] = {}  # by id, the file that gives its power

    def add(self, file: str, profile: Element) -> None:
        """Note the objects of a profile. Raises InputError for one that cannot be part of a model."""
        for described in profile:
            if term(described) == "DifferenceModel":
                raise InputError(422, f"{quoted(file)} is a difference model. Export the full model.")
            if not described.tag.startswith(CIM) or term(described) == "FullModel":
                continue
            if not described.tag.startswith(_VERSIONS):
                version = quoted(described.tag[1:].partition("}")[0])
                raise InputError(422, f"{quoted(file)} is in {version}. Export it as CGMES 2.4.15 or 3.0.")
            key = _id(described.get(f"{RDF}ID") or described.get(f"{RDF}about", ""))
            if f"{RDF}ID" in described.attrib or self._classes.get(key, "Equipment") == "Equipment":
                self._classes[key] = term(described)
            for attribute in described:
                if (name := term(attribute)) in _KEPT:
                    reference = attribute.get(f"{RDF}resource")
                    self.values[name][key] = _id(reference) if reference else (attribute.text or "").strip()
                if name in _POWERS and (other := self._powers_in.setdefault(key, file)) != file:
                    message = f"Both {quoted(other)} and {quoted(file)} give the power of {quoted(key)}."
                    raise InputError(422, f"{message} Send the SSH profile of one instant.")

    def check_profiles(self) -> None:
        """Raise InputError if a profile is missing that every model needs."""
        advice = "Send one ZIP with the profiles EQ, SSH and TP, and with the boundary set if the model has one."
        if not self.values["Terminal.ConductingEquipment"]:
            raise InputError(422, f"The CGMES model has no equipment (EQ) profile. {advice}")
        if not self._powers_in and any(self._without_power()):
            raise InputError(422, f"The CGMES model has no steady state hypothesis (SSH) profile. {advice}")
        if not any(self.values[node] for node in NODES):
            raise InputError(422, f"The CGMES model has no topology (TP) profile. {advice}")

    def label(self, key: str) -> tuple[str, str]:
        """Return an object's class and name."""
        return self._classes.get(key, "Equipment"), self.values["IdentifiedObject.name"].get(key, "")

    def consumed_mw(self, key: str) -> float:
        """Return the active power that the SSH profile gives a load or a machine, or NaN."""
        return number(next((self.values[power][key] for power in _ACTIVE if key in self.values[power]), ""))

    def out_of_service(self) -> set[str]:
        return {key for key, value in self.values["Equipment.inService"].items() if value == "false"}

    def limited(self) -> set[str]:
        """Return the equipment that has a current limit."""
        values, owners = self.values, set()
        for limit, group in values["OperationalLimit.OperationalLimitSet"].items():
            if self._classes[limit] == "CurrentLimit":
                terminal = values["OperationalLimitSet.Terminal"].get(group, "")
                owners.add(values["Terminal.ConductingEquipment"].get(terminal, ""))
                owners.add(values["OperationalLimitSet.Equipment"].get(group, ""))
        return owners - {""}

    def faults(self, imported: Container[str], buses: Container[str]) -> Iterator[tuple[str, str]]:
        """Yield the id of each object that the imported grid lacks or misrepresents, with the reason."""
        idle, terminals = self.out_of_service(), defaultdict(list)
        for terminal, key in self.values["Terminal.ConductingEquipment"].items():
            terminals[key].append(terminal)
        for key, own in terminals.items():
            if key in idle or self._classes.get(key) in _WITHOUT_EFFECT:
                continue
            if any(self.values["Terminal.phases"].get(terminal) in _FEWER_PHASES for terminal in own):
                yield key, "is not connected to all three phases, and opfd reads CGMES as a balanced grid"
            elif key not in imported and self._matters(key, own, buses):
                yield key, "is not imported by PowSyBl, which does not know its class or misses some of its data"
        for key, kind in self._classes.items():
            if kind in _BY_PHASE:
                yield key, "describes single phases, and opfd reads CGMES as a balanced grid"
            elif _TAP_CHANGER.fullmatch(kind) and key not in imported:
                yield key, "is not imported by PowSyBl, which misses some of its data"
        yield from ((key, "lacks its P or Q in the SSH profile") for key in self._without_power() if key not in idle)

    def _matters(self, key: str, terminals: list[str], buses: Container[str]) -> bool:
        """Tell whether equipment that PowSyBl has left out would carry power."""
        nodes = [{self.values[kind].get(terminal, "") for terminal in terminals} for kind in NODES]
        ours = [ends for ends in nodes if any(node in buses for node in ends)]
        if not ours:  # An injection at a boundary node is part of the line that ends there.
            return self._classes.get(key) != "EquivalentInjection"
        return len(terminals) == 1 or len(ours[0]) > 1

    def _without_power(self) -> Iterator[str]:
        for key, kind in self._classes.items():
            given = sum(key in self.values[power] for power in _POWERS)
            if given < (2 if kind in _LOADS else kind.endswith("ynchronousMachine")):
                yield key


def number(text: str) -> float:
    """Return the number in an attribute, or NaN."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _id(reference: str) -> str:
    """Return the id that PowSyBl gives the object that an `rdf:ID`, `rdf:about` or `rdf:resource` means."""
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))
