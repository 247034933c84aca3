"""PV systems, generators and storage."""

import math

from opfd.formats.opendss.draft import Device, Draft, Energy, Moment
from opfd.formats.opendss.elements.controls import DynamicExp
from opfd.formats.opendss.elements.curves import XYCurve
from opfd.formats.opendss.elements.loads import IMPEDANCE, Customer, kvar_at, pf_of
from opfd.formats.opendss.elements.shapes import KINDS, LoadShape, TShape, actual_peak
from opfd.formats.opendss.inverter_curves import Inverter, behaviour_of
from opfd.formats.opendss.syntax import Choice, ScriptError, unsupported
from opfd.formats.opendss.values import number
from opfd.formats.text.findings import LARGEST
from opfd.grid.inverters import Behaviour
from opfd.grid.unbalanced.feeder import EARTH, NO_BAND, Connection, Load, LoadModel, VoltageControl
from opfd.schemas.problem import InputError

_LEAST_EFFICIENCY = 0.01
_EFFICIENCY_ROUNDS = 10
_MOST_VOLTAGE_CONTROLS = 200  # Settling them takes some power flows for each.
_WORK_OF_CURVES = 200  # Making the curves of a device is charged as reading this many values.
_CURTAILED = 1e-6  # a power that is this share of the rating below the script's own counts as curtailed
_STATES = Choice("a state", idling="i", charging="c", discharging="d")
_DYNAMICS = "-kvdc -kp -pitol -safevoltage -safemode dynamiceq -dynout controlmode -amplimit -amplimitgain"
_REST = "-spectrum basefreq enabled like"
_A_THIRD = (
    "As in OpenDSS, a constant impedance with phases=1 conn=delta has a third of its power. Type conn=wye for the full "
    "power. This applies to"
)
_ROOT_3_TARGET = "As in OpenDSS, model 3 with phases=1 conn=delta aims at √3 times vpu. Type conn=wye. This applies to"
_STALE_KV = (
    "As in OpenDSS, a kV that is typed before phases is out by √3, which changes the power. Type phases first. This "
    "applies to"
)
_NO_FALL_TO_A_THIRD = (
    "Outside vminpu to vmaxpu, OpenDSS cuts the power of phases=1 conn=delta to a third, and opfd does not. The two "
    "agree with conn=wye on the same nodes. This applies to"
)
_SENSES_TO_EARTH = (
    "OpenDSS's InvControl senses the voltage from each phase to earth, and opfd senses it across the inverter. The "
    "two differ for"
)


class _Injector(Customer):
    """The base class of generators, PV systems and storage devices."""

    model = 1
    balanced = False
    phases_at_kv = 3  # the number of phases when OpenDSS last computed the base voltage

    def set_dynamiceq(self, value: str) -> None:
        equations = self.circuit.elements[DynamicExp.KIND].get(value)
        self.variables = tuple(one for one in equations.variables if one not in self._setters) if equations else ()

    def changed(self, name: str) -> None:
        if name in ("kv", "conn"):
            self.phases_at_kv = self.phases

    def load_model(self) -> LoadModel:
        """Return the voltage dependence: a constant impedance for model 2, and otherwise outside vminpu to vmaxpu."""
        least = max(self.vminpu, 0.0)
        return IMPEDANCE if self.model == 2 else LoadModel(least=least, most=max(self.vmaxpu, least))

    @property
    def is_lone_delta(self) -> bool:
        """Whether it has one phase and is in delta.

        OpenDSS divides a delta's admittance by 3 even then, although the kV is across that one phase.
        """
        return self.delta and self.phases == 1

    def as_load(self, at: Connection, kva: complex, model: LoadModel) -> Load:
        """Return an injection of `kva` as a negative load, with OpenDSS's quirks for its power and voltage."""
        share = 1 / 3 if self.is_lone_delta and model is IMPEDANCE else 1.0
        stale = math.sqrt(3) ** ((self.phases in (2, 3)) - (self.phases_at_kv in (2, 3)))
        if stale != 1 and self.is_on():
            self.circuit.warn("opendss_quirk", _STALE_KV, self.id)
        return Load(self.id, at if stale == 1 else at._replace(kv=stale * at.kv), -kva * share, model, self.is_on())

    def add_fixed(self, draft: Draft, kva: complex, model: LoadModel) -> None:
        """Add the element with a fixed output, as a negative load."""
        if self.balanced and self.phases == 3 and self.is_on():
            raise unsupported("balanced=yes", "In opfd, each phase injects an equal power.")
        if self.is_lone_delta and self.is_on() and kva:
            if model is IMPEDANCE:
                self.circuit.warn("opendss_quirk", _A_THIRD, self.id)
            elif model.most < math.inf:
                self.circuit.warn("ignored_limit", _NO_FALL_TO_A_THIRD, self.id)
        draft.loads.append(self.as_load(self.connection(draft, NO_BAND), kva, model))

    def add_device(
        self,
        draft: Draft,
        kva: float,
        available: float,
        kvar: tuple[float, float],
        own: complex,
        tan_phi: float = math.inf,
        energy: Energy | None = None,
    ) -> None:
        """Add the element as a device, if it is on. `own` is its output in the script."""
        if not self.is_on():
            return
        if self.balanced and self.phases == 3:
            self.circuit.warn(
                "equal_phases", "In spite of balanced=yes, opfd gives each phase an equal power in", self.id
            )
        at = self.connection(draft, draft.band)
        draft.devices.append(Device(self.id, at, kva, available, kvar, tan_phi, own, energy))
        draft.running.append(self.as_load(at, own, self.load_model()))


class Generator(_Injector):
    PROPERTIES = f"""phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn rneut
        xneut status -class vpu maxkvar minkvar -pvfactor forceon kva mva -xd -xdp -xdpp -h -d -usermodel -userdata
        -shaftmodel -shaftdata dutystart -debugtrace balanced -xrdp usefuel -fuelkwh -%fuel -%reserve -refuel
        dynamiceq -dynout {_REST}"""
    FALL_BACK_TO_DAILY = ("duty",)

    kw, pf, kvar = 1000.0, 0.88, 60.0
    vpu, maxkvar, minkvar = 1.0, 120.0, -120.0
    kva = 0.0  # not typed
    dispmode, dispvalue, forceon = "default", 0.0, False
    usefuel, dutystart = False, "0"

    def set_rneut(self, value: str) -> None:
        self.circuit.warn("no_effect", "As in OpenDSS, a generator's rneut and xneut have no effect, in", self.id)

    set_xneut = set_rneut

    def set_mva(self, value: str) -> None:
        self.kva = 1e3 * number(value)

    def changed(self, name: str) -> None:
        super().changed(name)
        if name in ("kw", "pf") and self.pf:
            self.kvar = kvar_at(self.kw, self.pf)
            self.maxkvar = 2 * kvar_at(self.kw, abs(self.pf))
            self.minkvar = -self.maxkvar
        elif name == "kvar":
            self.pf = pf_of(self.kw, self.kvar) if self.kw or self.kvar else 1.0
            self.maxkvar, self.minkvar = 2 * self.kvar, -2 * self.kvar
        elif name in KINDS and (peak := actual_peak(self.circuit, getattr(self, name))) is not None:
            self.kw, self.kvar = peak.real, peak.imag
            self.changed("kvar")

    def _following(self, moment: Moment, kva: complex) -> complex:
        """Return the power at this moment of a generator that injects `kva` without its shape."""
        if self.usefuel and self.enabled:
            self.circuit.warn("ignored_limit", "In opfd, these generators never run out of fuel", self.id)
        if self.status == "fixed" or (shape := self.shape(LoadShape, moment)) is None:
            return kva
        is_delayed = moment.mode == "duty" and shape.name == self.duty
        value = shape.at(moment.hour + (number(self.dutystart) if is_delayed else 0.0))
        return value if shape.useactual else complex(kva.real * value.real, kva.imag * value.imag)

    def add_to(self, draft: Draft) -> None:
        kva = complex(self.kw, self.kvar) * (1.0 if self.status == "fixed" else self.circuit.gen_mult)
        if self.is_on() and self.dispvalue > 0 and self.dispmode.startswith(("l", "p")) and not self.forceon:
            raise unsupported("Dispatch by load level or price", "Set forceon=yes, or enabled=no.")
        is_device = draft.options.control == "sgens" and kva.real > 0
        if draft.moment:
            kva = self._following(draft.moment, kva)
        if is_device:
            if kva.real < 0:
                raise ScriptError("Its shape makes it draw power, which a PV device cannot. Leave out control=sgens.")
            rating = max(self.kva or 1.2 * self.kw, kva.real)
            self.add_device(draft, rating, kva.real, (-rating, rating), kva)
            return
        if self.model == 3 and self.is_on():
            self.add_voltage_control(draft, kva.real)
            return
        model = self.load_model()
        if self.model in (4, 5):  # No multiplier changes the kvar of these models.
            least, most = model.least, model.most
            reactive = IMPEDANCE if self.model == 5 else LoadModel(0.0, 0.0, 2.0, least, least, most)
            self.add_fixed(draft, complex(kva.real), model)
            self.add_fixed(draft, 1j * self.kvar, reactive)
            return
        if self.model == 7:
            self.circuit.warn("ignored_limit", "The current of model 7 is not limited below vminpu, for", self.id)
            model = LoadModel()
        elif self.model not in (1, 2) and self.is_on():
            raise unsupported(f"A generator of model {self.model}", "Type model=1, or use control=sgens.")
        self.add_fixed(draft, kva, model)

    def add_voltage_control(self, draft: Draft, kw: float) -> None:
        """Add a generator of model 3, which injects a constant power and holds vpu within minkvar to maxkvar."""
        self.require_positive("vpu")
        if self.minkvar > self.maxkvar:
            raise ScriptError("Its minkvar is above its maxkvar. Type both after kw, kvar and pf, which reset them.")
        if len(draft.voltage_controls) == _MOST_VOLTAGE_CONTROLS:
            raise InputError(413, f"The feeder has more than {_MOST_VOLTAGE_CONTROLS} generators of model 3.")
        if self.is_lone_delta:
            self.circuit.warn("opendss_quirk", _ROOT_3_TARGET, self.id)
        if self.minkvar < self.maxkvar:
            kv = self.vpu * self.kv * math.sqrt(3) ** (self.delta - (self.phases > 1))
            draft.voltage_controls.append(VoltageControl(len(draft.loads), kv, (self.minkvar, self.maxkvar)))
        self.add_fixed(draft, complex(kw, min(max(self.kvar, self.minkvar), self.maxkvar)), LoadModel())


class _Inverter(_Injector):
    """The base class of PV systems and storage devices, with the inverter's limits."""

    UNLIKE = "is_running by_pf kvar wattpriority pfpriority pct_pmpp pct_kwrated"

    kva, pf, kvar = 500.0, 1.0, 0.0
    kvarmax = kvarmaxabs = 500.0
    pct_cutin = pct_cutout = pct_pminnovars = pct_pminkvarmax = 0.0
    varfollowinverter = wattpriority = pfpriority = limitcurrent = False
    by_pf = is_running = True
    effcurve: XYCurve | None = None
    typed: frozenset[str] = frozenset()

    def set_effcurve(self, value: str) -> None:
        self.effcurve = None if value == "none" else self.circuit.find(XYCurve, value)

    def set_controlmode(self, value: str) -> None:
        if value == "gfm":
            raise unsupported("A grid-forming inverter")

    def changed(self, name: str) -> None:
        super().changed(name)
        if name in ("pf", "kvar"):
            self.by_pf = name == "pf"
        elif name in ("kva", "kvarmax", "kvarmaxabs"):
            self.typed |= {name}
            self.kvarmax = self.kvarmax if "kvarmax" in self.typed else self.kva
            self.kvarmaxabs = self.kvarmaxabs if "kvarmaxabs" in self.typed else self.kvarmax

    def follow(self, kw: float) -> None:
        """Turn the inverter on or off for this power, by %cutin and %cutout.

        Between a %cutin and a higher %cutout, OpenDSS toggles the inverter at every evaluation. That counts as off.
        """
        self.is_running = kw >= self.kva * max(self.pct_cutout, 0.0 if self.is_running else self.pct_cutin) / 100

    def kvar_range(self) -> tuple[float, float]:
        return -min(abs(self.kvarmaxabs), self.kva), min(abs(self.kvarmax), self.kva)

    def efficiency(self, kw: float) -> float:
        return self.effcurve.at(kw / self.kva) if self.effcurve else 1.0

    def wanted_kvar(self, kw: float) -> float:
        """Return the reactive power that the script asks for at this active power."""
        if self.varfollowinverter and not self.is_running:
            return 0.0
        return kvar_at(kw, self.pf) if self.by_pf else self.kvar

    def output(self, kw: float, rated_kw: float) -> complex:
        """Return this active power with its reactive power, both cut back to the inverter's limits."""
        wanted = 0.0 if abs(kw) < rated_kw * self.pct_pminnovars / 100 else self.wanted_kvar(kw)
        full_from = rated_kw * self.pct_pminkvarmax / 100
        share = min(abs(kw) / full_from, 1.0) if full_from > 0 else 1.0
        kvar = min(max(wanted, -share * abs(self.kvarmaxabs)), share * abs(self.kvarmax))
        if self.pfpriority and wanted:
            kw *= kvar / wanted
        if (size := math.hypot(kw, kvar)) <= self.kva:
            return complex(kw, kvar)
        if self.pfpriority:
            return complex(kw, kvar) * self.kva / size
        first, second = (kw, kvar) if self.wattpriority else (kvar, kw)
        first = min(max(first, -self.kva), self.kva)
        second = math.copysign(math.sqrt(self.kva**2 - first**2), second)
        return complex(first, second) if self.wattpriority else complex(second, first)

    def add_curves(self, draft: Draft, kw: float, panel_kw: float, rated_kw: float, percent: float) -> None:
        """Give the device that it has just added the curves of its InvControls, if it has any.

        `kw` is its power before any curve acts, and `percent` is the part of `rated_kw` that it may give.
        """
        if (settings := draft.inverter_settings.get(self.id)) is None:
            return
        self.circuit.work.spend("values", _WORK_OF_CURVES)
        device = draft.devices[-1]
        inverter = Inverter(
            kva=self.kva,
            kw=min(kw, self.kva),
            panel_kw=panel_kw,
            rated_kw=rated_kw,
            allowed=percent / 100,
            kvar_max=abs(self.kvarmax),
            kvar_max_abs=abs(self.kvarmaxabs),
            no_vars_below=rated_kw * self.pct_pminnovars / 100,
            full_vars_from=rated_kw * self.pct_pminkvarmax / 100,
            has_vars=self.is_running or not self.varfollowinverter,
            watt_priority=self.wattpriority or (device.is_fixed_storage and kw < 0),
            pf_priority=self.pfpriority and not self.wattpriority,
        )

        def note(message: str) -> None:
            self.circuit.warn("control_approximated", message, self.id)

        def retune(settled_kw: float) -> tuple[Behaviour, complex]:
            """Return its curves and its own output if a volt-watt curve holds it at this power."""
            found = behaviour_of(settings, inverter, settled_kw, note)
            found = found._replace(controllable=not device.is_fixed_storage)
            if settings.sets_q:
                return found, complex(inverter.kw)
            is_curtailed = settled_kw < device.output.real - _CURTAILED * self.kva
            kvar = self.output(settled_kw, rated_kw).imag if is_curtailed else device.output.imag
            return found, complex(device.output.real, kvar)

        if (settings.volt_var or settings.volt_watt) and any(second != EARTH for _, second in device.at.ports):
            note(_SENSES_TO_EARTH)
        behaviour, output = retune(inverter.kw)
        if settings.sets_q:
            device = device._replace(kvar_range=self.kvar_range(), tan_phi=math.inf)
        draft.devices[-1] = device._replace(behaviour=behaviour, output=output)
        if settings.volt_watt and kw > 0:
            draft.retunes[len(draft.devices) - 1] = retune

    def has_curve_for_q(self, draft: Draft) -> bool:
        return self.id in draft.inverter_settings and draft.inverter_settings[self.id].sets_q


class PVSystem(_Inverter):
    PROPERTIES = f"""phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve
        -%r -%x model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily tduty -class -usermodel
        -userdata -debugtrace varfollowinverter dutystart wattpriority pfpriority %pminnovars %pminkvarmax kvarmax
        kvarmaxabs {_DYNAMICS} {_REST}"""

    irradiance, pmpp, pct_pmpp, temperature = 1.0, 500.0, 100.0, 25.0
    pct_cutin = pct_cutout = 20.0
    p_tcurve: XYCurve | None = None
    tyearly = tdaily = tduty = ""
    dutystart = "0"

    def set_p_tcurve(self, value: str) -> None:
        self.p_tcurve = None if value == "none" else self.circuit.find(XYCurve, value)

    def panel_kw(self, moment: Moment | None = None) -> float:
        """Return the panels' DC power at the irradiance and temperature of this moment, or at the typed ones."""
        irradiance, temperature = self.irradiance, self.temperature
        if moment and (shape := self.shape(LoadShape, moment)):
            is_delayed = moment.mode != "daily" and shape.name == getattr(self, moment.mode)
            irradiance *= shape.at(moment.hour + (number(self.dutystart) if is_delayed else 0.0)).real
        if moment and self.p_tcurve and (temperatures := self.shape(TShape, moment, "t")):
            temperature = temperatures.at(moment.hour)
        return irradiance * self.pmpp * (self.p_tcurve.at(temperature) if self.p_tcurve else 1.0)

    def edited(self) -> None:
        self.phases_at_kv = self.phases
        self.follow(self.panel_kw())

    def add_to(self, draft: Draft) -> None:
        if not self.is_on():
            return
        self.require_positive("kva")
        self.follow(panel := self.panel_kw(draft.moment))
        kw = max(min(panel * self.efficiency(panel), self.pmpp * self.pct_pmpp / 100), 0.0) * self.is_running
        if panel > 0 and not self.is_running and not draft.moment:
            self.circuit.warn("cut_out", "As in OpenDSS, no power is available below %cutout or %cutin, in", self.id)
        kvar = self.kvar_range()
        if self.pct_pminnovars > 0 and any(kvar) and not self.has_curve_for_q(draft):
            self.circuit.warn("no_vars", "A setpoint may be below %PminNoVars, so Q is held at 0 for", self.id)
        if self.pct_pminnovars > 0 or (self.varfollowinverter and not self.is_running):
            kvar = 0.0, 0.0
        full_from = self.pmpp * self.pct_pminkvarmax / 100
        tan_phi = min(abs(self.kvarmax), abs(self.kvarmaxabs)) / full_from if full_from > 0 else math.inf
        self.add_device(draft, self.kva, min(kw, self.kva), kvar, self.output(kw, self.pmpp), tan_phi)
        self.add_curves(draft, kw, max(panel * self.efficiency(panel), 0.0) * self.is_running, self.pmpp, self.pct_pmpp)


class Storage(_Inverter):
    PROPERTIES = f"""phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs
        wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state
        %discharge %charge %effcharge %effdischarge %idlingkw -%idlingkvar -%r -%x model vminpu vmaxpu balanced
        limitcurrent yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig -class -dynadll
        -dynadata -usermodel -userdata -debugtrace {_DYNAMICS} {_REST}"""

    kva = kvarmax = kvarmaxabs = kwrated = 25.0
    kwhrated = kwhstored = 50.0
    pct_kwrated = pct_discharge = pct_charge = 100.0
    pct_effcharge = pct_effdischarge = 90.0
    pct_reserve, reserve_kwh, pct_idlingkw = 20.0, 0.0, 1.0
    state, dispmode = "idling", "default"
    dischargetrigger = chargetrigger = 0.0
    timechargetrig = "2"
    level = 1.0  # the present value of its shape

    def set_kw(self, value: str) -> None:
        percent = 100 * number(value) / self.kwrated
        self.state = "discharging" if percent > 0 else "charging" if percent < 0 else "idling"
        if percent:
            setattr(self, "pct_discharge" if percent > 0 else "pct_charge", abs(percent))

    def set_state(self, value: str) -> None:
        self.state = self.circuit.choose(_STATES, value, "idling")

    def set_pct_stored(self, value: str) -> None:
        self.kwhstored = self.kwhrated * (number(value) / 100)

    def changed(self, name: str) -> None:
        super().changed(name)
        if name == "kwrated" and "kva" not in self.typed:
            self.kva = self.kwrated
        elif name in ("kwhrated", "%reserve"):
            self.kwhstored = self.kwhrated if name == "kwhrated" else self.kwhstored
            self.reserve_kwh = self.kwhrated * self.pct_reserve / 100

    def edited(self) -> None:
        is_empty, is_full = self.kwhstored <= self.reserve_kwh, self.kwhstored >= self.kwhrated
        if (self.state == "discharging" and is_empty) or (self.state == "charging" and is_full):
            self.state = "idling"
        self.follow(abs(self.wanted_kw()))
        if not self.is_running:
            self.state = "idling"

    def add_to(self, draft: Draft) -> None:
        self.require_positive("kva")
        if draft.options.storage == "devices" and self.is_on():
            if draft.moment and (self.daily or self.yearly or self.duty):
                self.circuit.warn("ignored_shape", "With storage=devices, opfd and not a shape dispatches", self.id)
            self.add_store(draft)
            return
        triggered = self.dispmode.startswith(("l", "p")) and (self.dischargetrigger or self.chargetrigger)
        if self.is_on() and (triggered or self.limitcurrent or self.model not in (1, 2)):
            raise unsupported("Storage with a user model, limitcurrent or dispatch by load level or price")
        if draft.moment:
            self.dispatch(draft.moment)
        own = self.present_output()
        if self.is_on() and self.id in draft.inverter_settings:
            self.add_with_curves(draft, own)
        else:
            self.add_fixed(draft, own, self.load_model())
        if draft.moment:
            self.run_for(draft.moment.step_h, own.real)

    def dispatch(self, moment: Moment) -> None:
        """Set the state that the shape and the triggers ask for at this moment."""
        is_following, has_triggers = self.dispmode.startswith("f"), self.dischargetrigger or self.chargetrigger
        if not (is_following or (has_triggers and self.dispmode.startswith("d"))):
            return
        shape = self.shape(LoadShape, moment)
        self.level = level = shape.at(moment.hour).real if shape else 1.0
        if is_following:
            self.state = "discharging" if level > 0 else "charging" if level < 0 else "idling"
            self.pct_charge = self.pct_discharge = 100.0
            return
        low, high = self.chargetrigger or math.nan, self.dischargetrigger or math.nan  # 0 turns a trigger off
        if (self.state == "charging" and level > low) or (self.state == "discharging" and level < high):
            self.state = "idling"
        if self.state == "idling":
            at = number(self.timechargetrig)
            if (at > 0 and abs(moment.hour % 24 - at) < moment.step_h) or (level < low and not level > high):
                self.state = "charging"
            elif level > high:
                self.state = "discharging"

    def run_for(self, hours: float, kw: float) -> None:
        """Update the stored energy after injecting this power. As in OpenDSS, idling takes none of it."""
        if self.state == "idling":
            return
        dc_kw = kw
        for _ in range(_EFFICIENCY_ROUNDS if self.effcurve else 0):  # The efficiency depends on the DC power.
            dc_kw = kw / self.efficiency(dc_kw) if kw > 0 else kw * self.efficiency(-dc_kw)
        drawn = dc_kw + self.kwrated * self.pct_idlingkw / 100
        self.kwhstored -= hours * drawn * (100 / self.pct_effdischarge if drawn > 0 else self.pct_effcharge / 100)
        self.kwhstored = max(self.kwhstored, self.reserve_kwh) if drawn > 0 else min(self.kwhstored, self.kwhrated)
        self.edited()

    def add_with_curves(self, draft: Draft, own: complex) -> None:
        """Add the element as a device that takes no setpoint, and that keeps its `own` power under its curves."""
        self.add_device(draft, self.kva, own.real, (own.imag, own.imag), own)
        draft.devices[-1] = draft.devices[-1]._replace(is_fixed_storage=True)
        self.add_curves(draft, own.real, max(own.real, 0.0) or self.kwrated, self.kwrated, self.pct_kwrated)

    def add_store(self, draft: Draft) -> None:
        """Add the element as a storage device that the solver dispatches."""
        self.require_positive("kwhrated", "kwrated")
        efficiencies = self.pct_effcharge / 100, self.pct_effdischarge / 100
        if not all(_LEAST_EFFICIENCY <= share <= 1 for share in efficiencies):
            raise ScriptError("%EffCharge and %EffDischarge must be from 1 to 100.")
        if not (0 <= self.kwhstored <= self.kwhrated < LARGEST and 0 <= self.pct_reserve <= 100):
            raise ScriptError("kWhstored must be from 0 to kWhrated, and %reserve from 0 to 100.")
        energy = Energy(self.kwhrated, self.kwhstored, self.kwhrated * (self.pct_reserve / 100), *efficiencies)
        kvar = self.kvar_range()
        needs_power = self.varfollowinverter and max(self.pct_cutin, self.pct_cutout) > 0
        depends = needs_power or max(self.pct_pminnovars, self.pct_pminkvarmax) > 0
        if any(kvar) and depends and not self.has_curve_for_q(draft):
            self.circuit.warn("no_vars", "The limits of Q depend on the active power, so Q is held at 0 for", self.id)
            kvar = 0.0, 0.0
        kw = min(self.kwrated * max(self.pct_kwrated, 0.0) / 100, self.kva)
        self.add_device(draft, self.kva, kw, kvar, own := self.present_output(), energy=energy)
        self.add_curves(draft, own.real, kw, self.kwrated, self.pct_kwrated)

    def wanted_kw(self) -> float:
        """Return the active power that its state asks for. While it idles, that is its losses."""
        if self.state == "idling":
            return -self.kwrated * self.pct_idlingkw / 100
        percent = self.pct_discharge if self.state == "discharging" else -self.pct_charge
        if percent and self.dispmode.startswith("f"):  # it follows a shape
            percent = math.copysign(100.0 * self.level, percent)
        return self.kwrated * percent / 100

    def present_output(self) -> complex:
        """Return what it injects. While it idles, %PminNoVars, %PminkvarMax and the priorities do not apply."""
        self.edited()  # as OpenDSS does before it solves
        kw, most = self.wanted_kw(), self.kwrated * self.pct_kwrated / 100
        if self.state != "idling":
            return self.output(min(max(kw, -most), most), self.kwrated)
        kw /= self.efficiency(-kw)
        headroom = math.sqrt(max(self.kva**2 - kw**2, 0.0))
        absorbed, injected = (min(abs(limit), headroom) for limit in (self.kvarmaxabs, self.kvarmax))
        return complex(kw, min(max(self.wanted_kvar(kw), -absorbed), injected))
