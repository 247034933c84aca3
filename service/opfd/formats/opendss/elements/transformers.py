"""Transformers and their codes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from opfd.formats.opendss.circuit import Circuit, Element, Setter
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.connected import Connected
from opfd.formats.opendss.syntax import ScriptError, agrees, words_of
from opfd.formats.opendss.values import counted, integer, number, unbounded
from opfd.formats.text.findings import LARGEST
from opfd.grid.unbalanced import feeder

_MOST_WINDINGS = 12
_NORMAL_LOADING = 1.1
_DEFAULT_X = (7.0, 35.0, 30.0)  # in percent: xhl, xht and xlt
_THERMAL = "-thermal -n -m -flrise -hsrise"


class Winding(NamedTuple):
    delta: bool = False
    kv: float = 12.47
    kva: float = 1000.0
    tap: float = 1.0
    r: float = 0.2
    rneut: float = -1.0
    xneut: float = 0.0
    maxtap: float = 1.1
    mintap: float = 0.9
    numtaps: int = 32
    has_range: bool = False  # whether one of the last three has been typed

    @property
    def tap_step(self) -> float:
        return (self.maxtap - self.mintap) / self.numtaps if self.numtaps > 0 else 0.0


def _of_active(field: str, read: Callable[[str], Any] = number) -> Setter:
    """Return a setter for one field of the active winding."""
    return lambda self, value: self.change(self.active, **{field: read(value)})


def _of_each(field: str) -> Setter:
    """Return a setter for one field of every winding, from an array."""
    return lambda self, value: self.change_each(field, self.circuit.numbers(value))


def _reactance(which: int) -> Setter:
    """Return a setter for xhl (0), xht (1) or xlt (2)."""
    return lambda self, value: self.change_reactance(which, number(value))


class _Windings(Element):
    """The properties that a Transformer and an XfmrCode share."""

    phases = 3
    active = 0
    normhkva = 1100.0
    pct_noloadloss = pct_imag = 0.0
    ppm_antifloat = 1.0
    x_changed = False

    set_numtaps = _of_active("numtaps", integer)
    set_kv, set_tap, set_pct_r = _of_active("kv"), _of_active("tap"), _of_active("r")
    set_rneut, set_xneut = _of_active("rneut", unbounded), _of_active("xneut", unbounded)
    set_maxtap, set_mintap = _of_active("maxtap"), _of_active("mintap")
    set_kvs, set_taps, set_pct_rs = _of_each("kv"), _of_each("tap"), _of_each("r")
    set_xhl = set_x12 = _reactance(0)
    set_xht = set_x13 = _reactance(1)
    set_xlt = set_x23 = _reactance(2)

    def __init__(self, circuit: Circuit, kind: str, name: str) -> None:
        super().__init__(circuit, kind, name)
        self.windings, self.x_typed, self.x = [Winding()] * 2, [*_DEFAULT_X], [_DEFAULT_X[0]]

    def change(self, winding: int, **fields: Any) -> None:
        self.windings[winding] = self.windings[winding]._replace(**fields)

    def change_each(self, field: str, values: Sequence[Any]) -> None:
        for winding, value in enumerate(values[: len(self.windings)]):
            self.change(winding, **{field: value})
        self.active = len(self.windings) - 1

    def changed(self, name: str) -> None:
        if name in ("mintap", "maxtap", "numtaps"):
            self.change(self.active, has_range=True)

    def change_reactance(self, which: int, percent: float) -> None:
        self.x_typed[which], self.x_changed = percent, True

    def set_phases(self, value: str) -> None:
        self.phases = counted(value)

    def set_windings(self, value: str) -> None:
        count = counted(value, _MOST_WINDINGS, 2)
        pairs = count * (count - 1) // 2
        self.windings, self.x = [Winding()] * count, (self.x + [30.0] * pairs)[:pairs]
        self.active = min(self.active, count - 1)

    def set_wdg(self, value: str) -> None:
        self.active = counted(value, len(self.windings)) - 1

    def set_conn(self, value: str) -> None:
        self.change(self.active, delta=self.circuit.is_delta(value, self.windings[self.active].delta))

    def set_conns(self, value: str) -> None:
        typed = zip(words_of(value), self.windings, strict=False)
        self.change_each("delta", [self.circuit.is_delta(word, winding.delta) for word, winding in typed])

    def set_kva(self, value: str) -> None:
        kva = number(value)
        for winding in range(len(self.windings)) if self.active == 0 or len(self.windings) == 2 else [self.active]:
            self.change(winding, kva=kva)
        if self.active == 0:
            self.normhkva = _NORMAL_LOADING * kva

    def set_kvas(self, value: str) -> None:
        self.change_each("kva", self.circuit.numbers(value))
        self.normhkva = _NORMAL_LOADING * self.windings[0].kva

    def set_pct_loadloss(self, value: str) -> None:
        for winding in (0, 1):
            self.change(winding, r=number(value) / 2)

    def set_xscarray(self, value: str) -> None:
        self.x = (self.circuit.numbers(value) + [0.0] * len(self.x))[: len(self.x)]

    def edited(self) -> None:
        if self.x_changed and len(self.windings) <= 3:
            self.x = self.x_typed[: len(self.x)]
        self.x_changed = False

    def set_like(self, value: str) -> None:
        super().set_like(value)
        self.active = min(self.active, len(self.windings) - 1)


class XfmrCode(_Windings):
    PROPERTIES = f"""phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt xscarray
        {_THERMAL} %loadloss %noloadloss normhkva -emerghkva maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13 x23
        -rdcohms -seasons -ratings like"""
    UNLIKE = "active pct_imag ppm_antifloat x_changed"


class Transformer(_Windings, Connected):
    PROPERTIES = f"""phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht xlt
        xscarray {_THERMAL} %loadloss %noloadloss normhkva -emerghkva -sub maxtap mintap numtaps -subname %imag
        ppm_antifloat %rs -bank xfmrcode xrconst x12 x13 x23 leadlag -wdgcurrents -core -rdcohms -seasons -ratings
        -bhpoints -bhcurrent -bhflux -normamps -emergamps -faultrate -pctperm -repair basefreq enabled like"""
    UNLIKE = "active pct_imag ppm_antifloat x_changed leads"

    xrconst = leads = False

    @property
    def terminals(self) -> int:
        return len(self.windings)

    def change_reactance(self, which: int, percent: float) -> None:
        """Set a reactance. As in OpenDSS, 0 means the default here, but not in an XfmrCode or an xscarray."""
        if not percent and (which == 0 or len(self.windings) > 2):
            message = (
                "As in EPRI's OpenDSS, an xhl, xht or xlt of 0 counts as 7%, 35% or 30%. Type a small value instead. "
                "This applies to"
            )
            self.circuit.warn("opendss_quirk", message, self.id)
        super().change_reactance(which, percent or _DEFAULT_X[which])

    def set_bus(self, value: str) -> None:
        self.buses[self.active] = value

    def set_buses(self, value: str) -> None:
        self.buses.update(enumerate(words_of(value)[: len(self.windings)]))
        self.active = len(self.windings) - 1

    def set_leadlag(self, value: str) -> None:
        self.leads = agrees(value, "lead", "euro")

    def set_xfmrcode(self, value: str) -> None:
        code = self.circuit.find(XfmrCode, value)
        self.phases, self.windings, self.x, self.x_typed = code.phases, [*code.windings], [*code.x], [*code.x_typed]
        self.pct_noloadloss, self.pct_imag = code.pct_noloadloss, code.pct_imag
        self.normhkva, self.ppm_antifloat = code.normhkva, code.ppm_antifloat
        self.edited()
        self.active = min(self.active, len(self.windings) - 1)

    def coils(self, winding: Winding, nodes: Sequence[int]) -> tuple[feeder.Pair, ...]:
        """Return the two nodes of each coil of a winding. `nodes` has the phases and then the neutral."""
        if self.phases == 1 or not winding.delta:
            return tuple((node, nodes[-1]) for node in nodes[:-1])
        # Which neighbour a delta's coil ends at decides whether the low voltage lags the high by 30°, or leads it.
        first, second = self.windings[:2]
        high = first if first.kv >= second.kv else second
        turn = -1 if first.delta != second.delta and high.delta != self.leads else 1
        return tuple((nodes[k], nodes[(k + turn) % max(self.phases, 3)]) for k in range(self.phases))

    def tap_range(self, winding: int) -> feeder.TapRange:
        chosen = self.windings[winding]
        return feeder.TapRange(winding, chosen.mintap, chosen.maxtap, chosen.tap_step)

    def _typed_tap_range(self) -> feeder.TapRange | None:
        """Return the range that is typed for one of the first two windings.

        If both have one, that of a winding off its neutral tap comes first, and then one that is not the default.
        """
        if not (self.windings[0].has_range or self.windings[1].has_range):
            return None
        usual = Winding()
        ranks = [
            (one.tap != 1, (one.mintap, one.maxtap, one.numtaps) != (usual.mintap, usual.maxtap, usual.numtaps), k)
            for k, one in enumerate(self.windings[:2])
            if one.has_range and one.tap_step > 0
        ]
        return self.tap_range(max(ranks)[-1]) if ranks else None

    def add_to(self, draft: Draft) -> None:
        if min(min(winding.kv, winding.tap) for winding in self.windings) <= 0 or self.windings[0].kva <= 0:
            raise ScriptError("Its kv, kva and tap must be above 0.")
        factor, phases, windings = self.circuit.hz / self.basefreq, self.phases, []
        for k, winding in enumerate(self.windings):
            bus, nodes, opened = draft.end(self.bus(k), phases, phases + 1, self.open_at(k))
            if opened:
                nodes = tuple(draft.spare_node() if at in opened else node for at, node in enumerate(nodes))
            kv = winding.kv / math.sqrt(3) if phases in (2, 3) and not winding.delta else winding.kv
            r = winding.r * factor if self.xrconst else winding.r
            windings.append(feeder.Winding(bus, self.coils(winding, nodes), kv, r, winding.tap))
            if not winding.delta and winding.rneut >= 0:
                ohm = complex(winding.rneut, winding.xneut * factor)
                draft.earth_neutral(f"{self.id}.neutral{k + 1}", bus, nodes[-1], ohm, self.enabled)
        if 0 < self.normhkva < LARGEST:
            between = 2 * math.sin(math.pi / max(phases, 3)) if self.windings[0].delta and phases > 1 else 1.0
            windings[0].i_max_a = self.normhkva / phases / (windings[0].kv / between)
        x, iron = tuple(x * factor for x in self.x), complex(self.pct_noloadloss, self.pct_imag / factor)
        draft.transformer_rows[self.name] = len(draft.transformers)
        kva, ppm = self.windings[0].kva, self.ppm_antifloat
        draft.transformers.append(
            feeder.Transformer(self.id, windings, kva, x, iron, 1, ppm, self.enabled, self._typed_tap_range())
        )
