"""Regulators, and the classes that opfd does not follow or model."""

import math
from collections.abc import Sequence
from typing import Literal

from opfd.formats.opendss.circuit import Element
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.transformers import Transformer
from opfd.formats.opendss.syntax import Pair, ScriptError, unsupported, words_of
from opfd.formats.opendss.values import bus_and_nodes, counted, flag, integer, number
from opfd.grid.unbalanced.feeder import EARTH, Regulator
from opfd.wording import clipped, quoted

_MOST_VARIABLES = 100
_USE_HELD = "Type the taps, and use taps=held."


class RegControl(Element):
    PROPERTIES = """transformer winding vreg band ptratio ctprim r x bus delay reversible -revvreg -revband -revr -revx
        -tapdelay -debugtrace maxtapchange -inversetime tapwinding vlimit ptphase -revthreshold -revdelay -revneutral
        -eventlog remoteptratio tapnum -reset ldc_z -rev_z cogen idle idlereverse idleforward -fwdthreshold -basefreq
        enabled like"""
    UNLIKE = "vlimit acts_since has_acted"

    transformer: Transformer | None = None
    winding = tapwinding = 1
    vreg, band, ptratio, remoteptratio, ctprim = 120.0, 3.0, 60.0, 60.0, 300.0
    r = x = vlimit = ldc_z = 0.0
    bus, delay, maxtapchange = "", 15.0, 16
    reversible = cogen = idle = idlereverse = idleforward = False
    limb: int | Literal["max", "min"] = 0
    acts_since: int | None = None  # the count of solves at the last edit, if the regulator was then free to move
    has_acted = False

    def edited(self) -> None:
        solves = self.circuit.controlled_solves
        self.has_acted |= self.acts_since is not None and self.acts_since < solves
        self.acts_since = solves if self.enabled and self.maxtapchange > 0 else None

    def set_transformer(self, value: str) -> None:
        self.transformer = self.circuit.find(Transformer, value.removeprefix("transformer."))

    def set_winding(self, value: str) -> None:
        self.winding = self.tapwinding = counted(value)

    def set_ptratio(self, value: str) -> None:
        self.ptratio = self.remoteptratio = number(value)

    def set_ptphase(self, value: str) -> None:
        self.limb = "max" if value.startswith("ma") else "min" if value.startswith("mi") else max(integer(value), 1) - 1

    def set_tapnum(self, value: str) -> None:
        transformer = self._controlled()
        winding = transformer.windings[self.tapwinding - 1]
        tap = (winding.maxtap + winding.mintap) / 2 + integer(value) * winding.tap_step
        transformer.change(self.tapwinding - 1, tap=min(max(tap, winding.mintap), winding.maxtap))

    def _controlled(self) -> Transformer:
        """Return the transformer that it controls. Raises ScriptError if that, or the winding, is missing."""
        if self.transformer is None:
            raise ScriptError("It names no transformer so far.")
        if not all(1 <= k <= len(self.transformer.windings) for k in (self.winding, self.tapwinding)):
            raise ScriptError(f"{clipped(self.transformer.id)} has no such winding.")
        return self.transformer

    def add_to(self, draft: Draft) -> None:
        is_set_by_solve = self.enabled and draft.options.optimises_taps
        if self.has_acted and self.acts_since is None and draft.options.taps != "held" and not is_set_by_solve:
            message = (
                "The script stops a regulator after a Solve. Its tap stays as typed, not where that Solve would have "
                "left it. This applies to"
            )
            self.circuit.warn("stopped_regulator", message, self.id)
        if (owner := self.transformer) and owner.name in draft.transformer_rows and self.tapwinding in (1, 2):
            draft.transformers[draft.transformer_rows[owner.name]].tap_range = owner.tap_range(self.tapwinding - 1)
        if not self.enabled or draft.options.taps == "held":
            return
        transformer = self._controlled()
        winding = transformer.windings[self.tapwinding - 1]
        if not transformer.enabled or transformer.name not in draft.transformer_rows or winding.tap_step == 0:
            return
        self.require_positive("ptratio", "remoteptratio", "ctprim")
        if not 0 < winding.mintap < winding.maxtap or winding.numtaps > 10_000:
            raise ScriptError("Its transformer needs 0 < mintap < maxtap, and at most 10,000 taps.")
        if self.ldc_z and draft.options.taps == "file":
            raise unsupported("ldc_z", _USE_HELD)
        if (self.reversible or self.cogen) and draft.options.taps == "file":
            if self.idle or self.idlereverse or self.idleforward:
                raise unsupported("A regulator that idles", _USE_HELD)
            self.circuit.warn("forward_only", "opfd follows only the forward settings of", self.id)
        remote, limb = None, self.limb
        if self.bus:
            if isinstance(limb, str) and transformer.phases > 1:
                limb = 0
                message = "As in OpenDSS, ptphase=max or min senses only the first node of a remote bus, in"
                self.circuit.warn("opendss_quirk", message, self.id)
            name, nodes = bus_and_nodes(self.bus, transformer.phases, transformer.phases + 1)
            if name not in draft.bus_rows:
                raise ScriptError(f"There is no bus {quoted(name)}.")
            sensing = transformer.windings[self.winding - 1]
            remote = draft.bus_rows[name], transformer.coils(sensing, nodes if sensing.delta else (*nodes[:-1], EARTH))
        ratio = self.remoteptratio if remote else self.ptratio
        regulator = Regulator(
            transformer=draft.transformer_rows[transformer.name],
            sensing_winding=self.winding - 1,
            tap_winding=self.tapwinding - 1,
            volts=self.vreg,
            band=self.band,
            pt_ratio=ratio,
            ct_a=self.ctprim,
            compensation=0j if remote else complex(self.r, self.x),
            limb=0 if isinstance(limb, int) and limb >= transformer.phases else limb,
            tap_range=(winding.mintap, winding.maxtap),
            tap_step=winding.tap_step,
            most_steps=max(self.maxtapchange, 0),
            delay_s=self.delay,
            most_volts=self.vlimit * self.ptratio / ratio if self.vlimit > 0 else math.inf,
            remote=remote,
        )
        draft.regulators.append(regulator)


class Unread(Element):
    """A class that does not affect a power flow, such as a meter. Only its property `enabled` is read."""

    def edit(self, pairs: Sequence[Pair]) -> None:
        for name, value in pairs:
            if len(name) > 1 and "enabled".startswith(name):
                self.enabled = flag(value)


class DynamicExp(Unread):
    """The equations of a dynamic simulation, of which only the variables' names are read."""

    def edit(self, pairs: Sequence[Pair]) -> None:
        for name, value in pairs:
            if len(name) > 3 and "varnames".startswith(name):
                self.variables = tuple(words_of(value)[:_MOST_VARIABLES])


class Unfollowed(Unread):
    """A control that would act on the solution in OpenDSS. opfd ignores it, with a warning."""

    def add_to(self, draft: Draft) -> None:
        if self.enabled:
            self.circuit.warn(
                "ignored_control", "opfd does not follow these controls, so their elements stay as typed", self.id
            )


class Held(Unread):
    """A control that opfd follows only with `controls=followed`, as it is read without that option."""

    def add_to(self, draft: Draft) -> None:
        if self.enabled:
            message = "Without controls=followed, opfd does not follow these controls, so their elements stay as typed"
            self.circuit.warn("ignored_control", message, self.id)


class Unmodelled(Unread):
    """A circuit element that opfd has no model of. It is refused unless it is disabled."""

    def add_to(self, draft: Draft) -> None:
        if self.enabled:
            raise unsupported(f"The class {self.id.partition('.')[0]}", "Replace the element, or disable it.")
