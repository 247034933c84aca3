"""`CapControl`, as it is read with `controls=followed`."""

import math

from opfd.formats.opendss.circuit import Element
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.elements.shunts import Capacitor
from opfd.formats.opendss.syntax import Choice, ScriptError
from opfd.formats.opendss.values import bus_and_nodes, counted, number
from opfd.grid.unbalanced.capacitor_control import CapacitorControl, Phase, Sensor
from opfd.wording import clipped, quoted

_TYPES = Choice("a type", current="c", voltage="v", kvar="k", time="t", pf="p", follow="f")
_PHASES = Choice("a phase", avg="a", max="ma", min="mi")
_MOST_CONTROLS = 1000  # Settling them may take a power flow for each.


class CapControl(Element):
    """A control that switches the steps of a capacitor bank."""

    PROPERTIES = """element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax vmin
        delayoff deadtime ctphase ptphase vbus -eventlog usermodel -userdata pctminkvar -reset -controlsignal -basefreq
        enabled like"""

    element = vbus = usermodel = ""
    capacitor: Capacitor | None = None
    terminal, kind = 1, "current"
    ptratio = ctratio = 60.0
    onsetting, offsetting = 300.0, 200.0
    pf_on, pf_off, pctminkvar = 0.95, 1.05, 50.0  # A leading power factor counts as 2 minus its size.
    delay, delayoff, deadtime = 15.0, 15.0, 300.0
    voltoverride, vmin, vmax = False, 115.0, 126.0
    ctphase: Phase = 0
    ptphase: Phase = 0

    def set_capacitor(self, value: str) -> None:
        self.capacitor = self.circuit.find(Capacitor, value.removeprefix("capacitor."))

    def set_type(self, value: str) -> None:
        self.kind, self.pf_on, self.pf_off = self.circuit.choose(_TYPES, value, self.kind), 0.95, 1.05

    def set_onsetting(self, value: str) -> None:
        self.onsetting = number(value)
        self.pf_on = self._power_factor(self.onsetting) if self.kind == "pf" else self.pf_on

    def set_offsetting(self, value: str) -> None:
        self.offsetting = number(value)
        self.pf_off = self._power_factor(self.offsetting) if self.kind == "pf" else self.pf_off

    def set_ctphase(self, value: str) -> None:
        self.ctphase = _PHASES.get(value) or counted(value) - 1

    def set_ptphase(self, value: str) -> None:
        self.ptphase = _PHASES.get(value) or counted(value) - 1

    @staticmethod
    def _power_factor(value: float) -> float:
        if abs(value) > 1:
            raise ScriptError("A power factor must be from -1 to 1.")
        return 2 + value if value < 0 else value

    def edited(self) -> None:
        if self.capacitor:  # As in OpenDSS, a control closes the switch of its bank, whatever the bank's states.
            self.capacitor.switch_over(1, 0, closed=True)

    def add_to(self, draft: Draft) -> None:
        """Add the control to the feeder. It is added after the elements that it refers to."""
        if not self.enabled:
            return
        if (bank := self.capacitor) is None:
            raise ScriptError("It names no capacitor.")
        if not bank.enabled:
            return
        if reason := self._why_ignored(draft, bank):
            self.circuit.warn("ignored_control", f"{reason}, so the bank stays as typed. This applies to", self.id)
            return
        if len(draft.capacitor_controls) == _MOST_CONTROLS:
            raise ScriptError(f"opfd follows at most {_MOST_CONTROLS:,} CapControls.")
        self.require_positive("ptratio", "ctratio")
        monitored, overrides = self._monitored(), self.voltoverride and self.kind != "voltage"
        if self.terminal > 1 and self.kind == "current" and isinstance(self.ctphase, int):
            message = "As in OpenDSS, the current of a single CTPhase is that at terminal 1, in"
            self.circuit.warn("opendss_quirk", message, self.id)
        if overrides and self.vbus and self.vbus not in draft.bus_rows:
            raise ScriptError(f"There is no bus {quoted(self.vbus)}.")
        step = max((k + 1 for k, state in enumerate(bank.states) if state == 1), default=0)
        if any(state != 1 for state in bank.states[:step]):
            message = "Once a bank switches, its steps are on in their order, without the gaps in its states, under"
            self.circuit.warn("control_approximated", message, self.id)
        terminal = 1 if self.kind == "current" and isinstance(self.ctphase, int) else self.terminal
        on, off = (self.pf_on, self.pf_off) if self.kind == "pf" else (self.onsetting, self.offsetting)
        control = CapacitorControl(
            line=draft.line_rows[bank.id],
            impedances=[bank.impedance(list(range(count))) for count in range(len(bank.states) + 1)],
            step=step,
            kind=self.kind,
            on=on,
            off=off,
            voltage=self._sensor(draft, monitored, self.terminal),
            flow=self._sensor(draft, monitored, terminal),
            pt_ratio=self.ptratio,
            ct_ratio=self.ctratio,
            pt_phase=self._phase(self.ptphase, monitored),
            ct_phase=self._phase(self.ctphase, monitored),
            phases=bank.phases,
            is_delta=bank.delta,
            least_kvar=(bank.total_kvar() * self.pctminkvar / 100, bank.total_kvar() / len(bank.states) / 2),
            override=(self.vmin, self.vmax) if overrides else (-math.inf, math.inf),
            override_bus=draft.bus_rows[self.vbus] if overrides and self.vbus else None,
            on_delay_s=self.delay,
            off_delay_s=self.delayoff,
            dead_time_s=self.deadtime,
        )
        draft.capacitor_controls.append(control)

    def _why_ignored(self, draft: Draft, bank: Capacitor) -> str | None:
        if self.kind in ("time", "follow") or self.usermodel:
            return "opfd does not follow a CapControl of the type time or follow, or with a user model"
        if bank.opened or bank.id not in draft.line_rows:
            return "opfd does not follow a CapControl whose bank the script has opened"
        if any(draft.lines[other.line].id == bank.id for other in draft.capacitor_controls):
            return "opfd follows only the first CapControl of a bank"
        monitored = self._monitored()
        if not monitored.enabled:
            return "opfd does not follow a CapControl whose element is disabled"
        is_branch = monitored.id in draft.line_rows or monitored.KIND == "transformer"
        if self.kind != "voltage" and (not is_branch or getattr(monitored, "delta", False)):
            return "A CapControl can sense the current or the power only of a line, a transformer or a shunt in wye"
        return None

    def _monitored(self) -> Connected:
        kind, _, name = self.element.partition(".")
        if not name or not isinstance(found := self.circuit.named(kind, name), Connected):
            raise ScriptError("Its element must be one that has terminals, given as class.name.")
        if not 1 <= self.terminal <= found.terminals:
            raise ScriptError(f"{clipped(found.id)} has no terminal {self.terminal}.")
        return found

    @staticmethod
    def _sensor(draft: Draft, monitored: Connected, terminal: int) -> Sensor:
        name, nodes = bus_and_nodes(monitored.bus(terminal - 1), monitored.phases, monitored.phases + 1)
        if name not in draft.bus_rows:
            raise ScriptError(f"There is no bus {quoted(name)}.")
        is_transformer = monitored.KIND == "transformer"
        row = draft.transformer_rows.get(monitored.name) if is_transformer else draft.line_rows.get(monitored.id)
        return Sensor(draft.bus_rows[name], nodes[:-1], is_transformer, -1 if row is None else row, terminal - 1)

    @staticmethod
    def _phase(phase: Phase, monitored: Connected) -> Phase:
        if isinstance(phase, int) and phase >= monitored.phases:
            raise ScriptError(f"{clipped(monitored.id)} has no phase {phase + 1}.")
        return phase
