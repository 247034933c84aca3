"""A feeder in the OpenDSS engine: its customers and limits, and its power flow at given setpoints."""

import math
from typing import NamedTuple

import numpy as np

from tests.support.opendss_engine import complexes, run

UNRATED_A = 400  # the engine's default for a line


class Customer(NamedTuple):
    id: str
    ports: np.ndarray  # (k, 2) the engine's numbers of the nodes; 0 is the earth
    volts: float
    values: dict  # some of its properties


class Flow(NamedTuple):
    volts: np.ndarray
    excess: float  # the worst: in pu outside the band, or a tenth of the share over a current limit


_WANTED = {
    "load": "kw kvar model vlowpu vminpu vmaxpu cvrwatts cvrvars",
    "generator": "kw kvar vminpu vmaxpu",
    "storage": "kw kvar vminpu vmaxpu",
    "pvsystem": "kva kvarmax",
}


class Replay:
    """`taps` are a result's, each for its transformer's second winding."""

    def __init__(self, script, band, taps=()):
        edits = [f"Edit {tap['id']} wdg=2 tap={tap['ratio']!r}" for tap in taps]
        self.band, self.engine = (
            band,
            run("\n".join([script, "New XYCurve.flat npts=2 xarray=[0 1] yarray=[1 1]", *edits])),
        )
        self.circuit = self.engine.ActiveCircuit
        self.nodes = ["earth", *map(str.lower, self.circuit.YNodeOrder)]
        self.customers, self.parts = [], []
        self.driven = np.zeros(len(self.nodes), complex)  # the sources' currents into a short circuit
        limited = []
        for name in map(str.lower, self.circuit.AllElementNames):
            self.circuit.SetActiveElement(name)
            element, kind = self.circuit.ActiveCktElement, name.partition(".")[0]
            if kind in _WANTED:
                self.customers.append(self._customer(name, kind, element))
            elif kind != "regcontrol":
                nodes = np.array(element.NodeRef)
                self.parts.append((nodes, matrix := complexes(element.Yprim).reshape(len(nodes), -1).T))
                if kind == "vsource":
                    np.add.at(self.driven, nodes, matrix @ self._volts()[nodes] - complexes(element.Currents))
                is_rated = kind == "line" and element.NormalAmps > 0 and element.NormalAmps != UNRATED_A
                for k in range(element.NumPhases if kind == "transformer" else len(nodes) * is_rated):
                    limited.append(np.zeros(len(self.nodes), complex))
                    np.add.at(limited[-1], nodes, matrix[k] / element.NormalAmps)
        self.loading = np.array(limited)  # times the volts: each limited current over its limit
        self.devices = [one for one in self.customers if one.id.startswith("pvsystem.")]
        self.banded = [one for one in self.customers if one.id.startswith(("load.", "pvsystem."))]
        self.moving = self._moving_taps() if taps and self.circuit.Solution.Converged else []

    def _customer(self, name, kind, element):
        nodes, count = list(element.NodeRef), element.NumPhases
        values = {key: float(element.Properties[key].Val) for key in ["kv", *_WANTED[kind].split()]}
        if kind == "load":
            values["zipv"] = [float(word) for word in element.Properties["zipv"].Val.strip("[] ").split()]
        if kind == "pvsystem":
            state = dict(zip(element.AllVariableNames, element.AllVariableValues, strict=True))
            values["available"] = state["PanelkW"] * state["Efficiency"]
        is_delta = element.Properties["conn"].Val == "delta"
        ends = np.roll(nodes, -1)[:count] if is_delta else [nodes[-1]] * count
        return Customer(
            name, np.c_[nodes[:count], ends], 1e3 * values["kv"] / math.sqrt(1 if is_delta or count == 1 else 3), values
        )

    def _command(self, line):
        self.engine.Text.Command = line

    def _volts(self):
        return np.r_[0, complexes(self.circuit.YNodeVarray)]

    def _moving_taps(self):
        """The transformers whose regulators would act at the file's own operating point."""

        def taps():
            found = {}
            for one in self.circuit.Transformers:
                one.Wdg = 2
                found[one.Name] = one.Tap
            return found

        for one in self.devices:  # in delta, the engine cuts one phase to a third above vmaxpu; opfd does not
            if len(one.ports) == 1:
                self._command(f"Edit {one.id} conn=wye")
        before = taps()
        for line in ("set controlmode=static", "solve", "set controlmode=off"):
            self._command(line)
        moved = [name for name, tap in taps().items() if abs(tap - before[name]) > 1e-9]
        for name in moved:
            self._command(f"Edit Transformer.{name} wdg=2 tap={before[name]!r}")
        return moved

    def flow(self, setpoints):
        """With each PV system held at its (kW, kvar). None if the engine finds no power flow."""
        flow = self._flow(setpoints)
        # Where a load jumps, the engine's iteration may hop from side to side. It then gets there in smaller steps.
        for share in () if flow else (0.9, 0.99, 0.999, 0.9999, 0.99999):
            flow = self._flow({name: (share * kw, kvar) for name, (kw, kvar) in setpoints.items()})
        return flow

    def flow_from(self, result, outputs=None):
        """The engine's iteration, begun at the result's voltages. It confirms a power flow that it does not reach from
        afar: one of two beside a load's jump, or one that this fixed-point iteration is driven away from."""
        outputs = outputs or {row["id"]: (row["p_kw"], row["q_kvar"]) for row in result["setpoints"]}
        # Without bases, the engine measures each node's change against its own voltage. A neutral at a few microvolts
        # of rounding noise then never converges.
        self._command("Set VoltageBases=[0.2 0.4 1 4 12 35 110]")
        self._command("CalcVoltageBases")
        return self._flow(outputs, self._given(result))

    def _flow(self, setpoints, start=None):
        for name, (kw, kvar) in setpoints.items():
            wide = "kva=1e7 kvarmax=1e7 kvarmaxabs=1e7 %cutin=0 %cutout=0 vminpu=0.3 vmaxpu=3 effcurve=flat"
            self._command(f"Edit {name} {wide} irradiance=1 pmpp={max(float(kw), 1e-12)!r} kvar={float(kvar)!r}")
        for tolerance in (1e-10, 1e-8, 1e-7) if start is None else (1e-7, 1e-6, 5e-6):  # a micro-ohm leaves noise
            if start is not None:
                self._command("solve")
                self.engine.YMatrix.GetVPointer()[0 : 2 * len(start)] = start.view(float).tolist()
            self._command(f"solve tolerance={tolerance}")
            if self.circuit.Solution.Converged and np.isfinite(volts := self._volts()).all():
                outside, over = self.excesses(volts)
                return Flow(volts, max(outside, over / 10))
        return None

    def excesses(self, volts):
        """Return the worst excess over the band in pu, and the worst over a current limit as a share of it."""
        pu = np.concatenate([abs(volts[one.ports] @ (1, -1)) / one.volts for one in self.banded])
        return max(pu.max() - self.band[1], self.band[0] - pu.min()), abs(self.loading @ volts).max() - 1

    def sensed(self, name, volts):
        """Return the mean voltage across the phases of a PV system, in pu."""
        one = next(one for one in self.devices if one.id == name)
        return float(abs(volts[one.ports] @ (1, -1)).mean() / one.volts)

    def worst_difference(self, result, flow):
        """Across any customer, in pu, between the result's voltages and the engine's; and whose that is."""
        error = self._given(result) - flow.volts
        return max((abs(error[one.ports] @ (1, -1)).max() / one.volts, one.id) for one in self.customers)

    def _given(self, result):
        given = {f"{row['bus']}.{row['node']}": row for row in result["nodes"]}
        rows = [given[name] for name in self.nodes[1:]]
        return np.r_[0, [1e3 * (row["v_kv"] or 0) * np.exp(1j * math.radians(row["va_deg"] or 0)) for row in rows]]
