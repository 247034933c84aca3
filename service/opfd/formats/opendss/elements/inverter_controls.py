"""`InvControl`, as it is read with `controls=followed`."""

from itertools import islice

import numpy as np

from opfd.formats.opendss.circuit import Element
from opfd.formats.opendss.draft import Draft
from opfd.formats.opendss.elements.curves import XYCurve
from opfd.formats.opendss.elements.generation import PVSystem, Storage
from opfd.formats.opendss.inverter_curves import Settings, Table
from opfd.formats.opendss.syntax import Choice, ScriptError, words_of
from opfd.wording import clipped, quoted

_MODES = Choice(
    "a mode", voltvar="voltv", voltwatt="voltw", dynamicreaccurr="d", wattpf="wattp", wattvar="wattv", avr="a", gfm="g"
)
_COMBINED_MODES = Choice("a combined mode", vv_vw="vv_v", vv_drc="vv_d")
_WATT_BASES = Choice("a base", pavailablepu="pa", pmpppu="pm", pctpmpppu="pc", kvaratingpu="k")
_KVAR_BASES = Choice("a reference", varaval="vara", varmax="varm")
_KINDS = (PVSystem.KIND, Storage.KIND)
# The width of x that a jump of a curve is given. That of a power factor is narrower, because it may pass through 0.
_JUMP, _JUMP_OF_PF = 1e-3, 1e-6
_MOST_POINTS = 1000  # of an XYCurve that a control uses


def _chosen(choice: Choice, word: str) -> str:
    if (name := choice.get(word)) is None:
        raise ScriptError(f"{quoted(word)} is not {choice.what}. Use one of {', '.join(choice.beginnings)}.")
    return name


class InvControl(Element):
    """A control that makes PV systems and storage devices follow curves."""

    PROPERTIES = """derlist mode combimode vvc_curve1 hysteresis_offset voltage_curvex_ref -avgwindowlen voltwatt_curve
        -dbvmin -dbvmax -argralowv -argrahiv -dynreacavgwindowlen -deltaq_factor -voltagechangetolerance
        -varchangetolerance voltwattyaxis rateofchangemode -lpftau -risefalllimit -deltap_factor -eventlog
        refreactivepower -activepchangetolerance monvoltagecalc monbus -monbusesvbase voltwattch_curve wattpf_curve
        wattvar_curve vv_refreactivepower pvsystemlist -vsetpoint -controlmodel -basefreq enabled like"""
    UNLIKE = "counts"

    mode = combimode = monbus = vvc_curve1 = voltwatt_curve = voltwattch_curve = wattpf_curve = wattvar_curve = ""
    vv_refreactivepower = ""
    voltage_curvex_ref, rateofchangemode, monvoltagecalc = "rated", "inactive", "avg"
    voltwattyaxis, refreactivepower = "pmpppu", "varaval"
    hysteresis_offset = 0.0
    listed: tuple[str, ...] = ()
    counts: tuple[int, ...] = ()  # how many PV systems and storage devices there were when it first found any

    def set_derlist(self, value: str) -> None:
        self.listed = tuple(words_of(value))

    def set_pvsystemlist(self, value: str) -> None:
        self.listed = tuple(f"{PVSystem.KIND}.{name}" for name in words_of(value))

    def set_mode(self, value: str) -> None:
        self.mode, self.combimode = _chosen(_MODES, value), ""

    def set_combimode(self, value: str) -> None:
        self.combimode = _chosen(_COMBINED_MODES, value)

    def set_voltwattyaxis(self, value: str) -> None:
        self.voltwattyaxis = _chosen(_WATT_BASES, value)

    def set_refreactivepower(self, value: str) -> None:
        self.refreactivepower = _chosen(_KVAR_BASES, value)

    def edited(self) -> None:
        if not any(self.counts):
            self.counts = tuple(len(self.circuit.elements[kind]) for kind in _KINDS)

    def add_to(self, draft: Draft) -> None:
        """Give its inverters their settings. It is added before them."""
        if not self.enabled or (settings := self._settings()) is None:
            return
        self._warn_of_ignored_properties(settings)
        for member in self._members():
            own = settings
            if isinstance(member, Storage) and (own.watt_var or own.watt_pf):
                self._ignore("opfd follows no watt-var or watt-pf curve of a storage device, as with", member.id)
                continue
            if (own.volt_var or own.volt_watt) and member.phases > 1 and not self.monvoltagecalc.startswith("a"):
                self._approximate("MonVoltageCalc is ignored, and the mean voltage of the phases is used, by")
            if earlier := draft.inverter_settings.get(member.id):
                self._approximate(
                    "Several InvControls act on one inverter. It follows the last curve for P and the last for Q, "
                    "while in OpenDSS the controls may undo each other. This applies to",
                    member.id,
                )
                for_q, for_p = own if own.sets_q else earlier, own if own.volt_watt else earlier
                own = for_q._replace(volt_watt=for_p.volt_watt, watt_base=for_p.watt_base)
            draft.inverter_settings[member.id] = own

    def _members(self) -> list[PVSystem | Storage]:
        """Return the inverters that it lists, or else those that were defined before it. If none was, return all."""
        elements = self.circuit.elements
        if self.listed:
            names = [name.partition(".") for name in dict.fromkeys(self.listed)]
            if wrong := next((kind for kind, _, _ in names if kind not in _KINDS), None):
                raise ScriptError(f"DERList has {quoted(wrong)}. Name each as PVSystem.name or Storage.name.")
            found = [self.circuit.named(kind, name) for kind, _, name in names]
        else:
            counts = self.counts if any(self.counts) else (None, None)
            found = [one for kind, n in zip(_KINDS, counts, strict=True) for one in islice(elements[kind].values(), n)]
            if len(found) < sum(len(elements[kind]) for kind in _KINDS):
                message = "As in OpenDSS, a control without a DERList leaves out the inverters that are defined after"
                self.circuit.warn("opendss_quirk", message, self.id)
        self.circuit.work.spend("values", len(found))
        return [one for one in found if isinstance(one, PVSystem | Storage) and one.enabled]

    def _settings(self) -> Settings | None:
        """Return the curves of its mode, or None with a warning if opfd cannot follow it."""
        names = {
            "voltvar": {"volt_var": self.vvc_curve1},
            "voltwatt": {"volt_watt": self.voltwatt_curve},
            "wattvar": {"watt_var": self.wattvar_curve},
            "wattpf": {"watt_pf": self.wattpf_curve},
            "vv_vw": {"volt_var": self.vvc_curve1, "volt_watt": self.voltwatt_curve},
            "vv_drc": {"volt_var": self.vvc_curve1},
        }.get(mode := self.combimode or self.mode)
        if names is None:
            self._ignore(
                f"opfd does not follow an InvControl with {f'the mode {mode}' if mode else 'no mode'}, such as"
            )
            return None
        if not all(names.values()):
            self._ignore("An InvControl that lacks a curve for its mode is not followed. This applies to")
            return None
        tables = {
            field: self._table(name, _JUMP_OF_PF if field == "watt_pf" else _JUMP) for field, name in names.items()
        }
        if None in tables.values():
            self._ignore("An InvControl is not followed if the x of its curve falls. This applies to")
            return None
        return Settings(
            volt_var=tables.get("volt_var"),
            watt_var=tables.get("watt_var"),
            watt_pf=tables.get("watt_pf"),
            of_available_kvar=self.refreactivepower == "varaval",
            volt_watt=tables.get("volt_watt"),
            watt_base=self.voltwattyaxis,
        )

    def _table(self, name: str, jump: float) -> Table | None:
        """Return the points of a curve without repeats, or None if x falls. Raises ScriptError."""
        curve = self.circuit.find(XYCurve, name)
        points = list(islice(zip(curve.xs, curve.ys, strict=False), min(max(curve.npts, 0), _MOST_POINTS + 1) or None))
        if not 0 < len(points) <= _MOST_POINTS:
            raise ScriptError(f"{clipped(curve.id)} must have from 1 to {_MOST_POINTS:,} points.")
        xs, ys = np.array(list(dict.fromkeys(points))).T
        if (np.diff(xs) < 0).any():
            return None
        if not np.diff(xs).all():
            self._approximate("A curve has two points at one x, and opfd joins them with a steep slope, in")
            for k in range(1, len(xs)):
                xs[k] = xs[k] if xs[k] > xs[k - 1] else xs[k - 1] + jump
        return Table(xs, ys) if np.diff(xs).all() else None

    def _warn_of_ignored_properties(self, settings: Settings) -> None:
        senses = bool(settings.volt_var or settings.volt_watt)
        cases = {
            "The dynamic reactive current of VV_DRC is ignored, and only the volt-var curve is followed, by": (
                self.combimode == "vv_drc"
            ),
            "CombiMode is followed in place of the Mode before it, although DSS C-API then follows neither, by": (
                self.combimode and self.mode
            ),
            "Hysteresis_Offset is ignored, and the curve for a rising voltage is used, by": (
                settings.volt_var and self.hysteresis_offset
            ),
            "Voltage_CurveX_Ref is taken as rated, because one instant has no rolling average, by": (
                senses and self.voltage_curvex_ref.startswith(("a", "rav"))
            ),
            "MonBus is ignored, and each inverter senses its own voltage, under": senses and self.monbus,
            "RateOfChangeMode is ignored, and the steady state is found, for": (
                senses and not self.rateofchangemode.startswith("i")
            ),
            "VoltWattCH_Curve is ignored, so charging is not limited, by": settings.volt_watt and self.voltwattch_curve,
            "VV_RefReactivePower is obsolete and is ignored. Type RefReactivePower in": self.vv_refreactivepower,
        }
        for message, applies in cases.items():
            if applies:
                self._approximate(message)

    def _approximate(self, message: str, about: str | None = None) -> None:
        self.circuit.warn("control_approximated", message, about or self.id)

    def _ignore(self, message: str, about: str | None = None) -> None:
        self.circuit.warn("ignored_control", message, about or self.id)
