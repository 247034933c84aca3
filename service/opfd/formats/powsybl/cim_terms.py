"""Rewords a CGMES profile in the terms that PowSyBl knows.

Without a word, PowSyBl leaves out an object whose class it does not know, and one that lacks any attribute that the
standard calls mandatory. Real exports have both.
"""

from xml.etree.ElementTree import Element, SubElement

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
CIM = "{http://iec.ch/TC57/"  # the start of the namespace in every version

# Classes and attributes that PowSyBl does not know, and those that mean the same in a power flow.
_SYNONYMS = {
    "Fuse": "Switch",
    "Jumper": "Switch",
    "DisconnectingCircuitBreaker": "Breaker",
    "Recloser": "Breaker",
    "Sectionaliser": "LoadBreakSwitch",
    "PowerElectronicsConnection": "SynchronousMachine",
    "PowerElectronicsConnection.p": "RotatingMachine.p",
    "PowerElectronicsConnection.q": "RotatingMachine.q",
    "PowerElectronicsConnection.ratedS": "RotatingMachine.ratedS",
    "PowerElectronicsConnection.minQ": "SynchronousMachine.minQ",
    "PowerElectronicsConnection.maxQ": "SynchronousMachine.maxQ",
    "PowerElectronicsConnection.PowerElectronicsUnit": "RotatingMachine.GeneratingUnit",
    "PowerElectronicsUnit.minP": "GeneratingUnit.minOperatingP",
    "PowerElectronicsUnit.maxP": "GeneratingUnit.maxOperatingP",
    "PhotoVoltaicUnit": "SolarGeneratingUnit",
    "PowerElectronicsWindUnit": "WindGeneratingUnit",
    "BatteryUnit": "HydroGeneratingUnit",  # like pumped storage, it is neither solar nor wind
}

# The values that stand in for missing attributes. One that begins with # is a member of an enumeration.
_UNIT = {"GeneratingUnit.minOperatingP": "0", "GeneratingUnit.maxOperatingP": "0", "GeneratingUnit.initialP": "0"}
_BY_CLASS = {
    **{f"{kind}GeneratingUnit": _UNIT for kind in ("", "Solar", "Wind", "Hydro", "Thermal", "Nuclear")},
    "SynchronousMachine": {"SynchronousMachine.type": "#SynchronousMachineKind.generator"},
    "ExternalNetworkInjection": {"ExternalNetworkInjection.minP": "0", "ExternalNetworkInjection.maxP": "0"},
    "LinearShuntCompensator": {"ShuntCompensator.normalSections": "0"},
    "ACLineSegment": {"ACLineSegment.bch": "0"},
    "PowerTransformerEnd": {"PowerTransformerEnd.b": "0"},
    "RatioTapChanger": {"TapChanger.neutralU": "0", "TapChanger.ltcFlag": "false"},
}
# PowSyBl reads an attribute of the steady state hypothesis only if these others stand beside it.
_UNCONTROLLED = {"RegulatingCondEq.controlEnabled": "false"}
_BY_ATTRIBUTE = {
    "RotatingMachine.q": _UNCONTROLLED
    | {
        "SynchronousMachine.referencePriority": "0",
        "SynchronousMachine.operatingMode": "#SynchronousMachineOperatingMode.generator",
        "AsynchronousMachine.asynchronousMachineType": "#AsynchronousMachineKind.motor",
    },
    "ExternalNetworkInjection.p": _UNCONTROLLED,
    "ShuntCompensator.sections": _UNCONTROLLED,
    "TapChanger.step": {"TapChanger.controlEnabled": "false"},
    "RegulatingControl.targetValue": {
        "RegulatingControl.discrete": "false",
        "RegulatingControl.targetValueUnitMultiplier": "#UnitMultiplier.k",
    },
}


def term(element: Element) -> str:
    """Return the class or attribute that an element stands for, without its namespace."""
    return element.tag.rpartition("}")[2]


def reword(profile: Element) -> None:
    """Replace the synonyms in a profile and fill in the attributes that PowSyBl insists on, in place."""
    for described in profile:
        if not described.tag.startswith(CIM):
            continue
        namespace = described.tag.removesuffix(term(described))
        for element in (described, *described):
            if synonym := _SYNONYMS.get(term(element)):
                element.tag = namespace + synonym
        given, wanted = dict.fromkeys(map(term, described)), {}
        if f"{RDF}ID" in described.attrib or "IdentifiedObject.name" in given:
            wanted = {"IdentifiedObject.name": ""} | _BY_CLASS.get(term(described), {})
        for attribute in given:
            wanted |= _BY_ATTRIBUTE.get(attribute, {})
        for attribute, value in wanted.items():
            if attribute not in given:
                added = SubElement(described, namespace + attribute)
                if value.startswith("#"):
                    added.set(f"{RDF}resource", namespace.strip("{#}") + value)
                else:
                    added.text = value
