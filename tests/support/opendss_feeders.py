"""Seeded random feeders, as OpenDSS scripts: a medium-voltage tree or mesh, with low-voltage grids of every kind."""

import math
import random
from typing import NamedTuple

ROOT_3 = math.sqrt(3)

LIBRARY = """
New WireData.phase rac=0.3 runits=km gmrac=7 gmrunits=mm diam=18 radunits=mm normamps=300
New WireData.neutral rdc=0.6 runits=km diam=12 radunits=mm
New CNData.concentric rac=0.25 runits=km diam=15 radunits=mm k=13 diastrand=1.6 rstrand=9 inslayer=5.5 diains=27
~ diacable=32 normamps=250
New TSData.taped rac=0.6 runits=km diam=9.4 radunits=mm diashield=22 tapelayer=0.13 inslayer=5.5 diains=21 diacable=27
New LineGeometry.pole nconds=4 nphases=3 reduce=yes cond=1 wire=phase x=-1.1 h=9 units=m cond=2 wire=phase x=0 h=9.4
~ cond=3 wire=phase x=1.1 h=9 cond=4 wire=neutral x=0.2 h=7.5
New LineSpacing.trench nconds=3 nphases=3 x=[-0.15 0 0.15] h=[-1 -1 -1] units=m
New LineSpacing.single nconds=2 nphases=1 x=[0 0.08] h=[-1 -1] units=m
New LineCode.mv3 nphases=3 units=km rmatrix=[.28|.1 .29|.09 .1 .28] xmatrix=[.66|.31 .65|.24 .26 .67]
~ cmatrix=[9|-3 9|-1 -2 9] normamps=260
New LineCode.mv2 nphases=2 units=km rmatrix=[.82|.13 .82] xmatrix=[.84|.28 .85] cmatrix=[7|-1.5 7] normamps=130
New LineCode.mv1 nphases=1 units=km r1=.83 x1=.84 c1=7
New LineCode.lv4 nphases=4 units=km rmatrix=[.26|.05 .26|.05 .05 .26|.05 .05 .05 .37] normamps=240
~ xmatrix=[.75|.69 .75|.67 .69 .75|.69 .67 .69 .76]
New LineCode.lv3 nphases=3 units=km r1=.21 x1=.08 r0=.8 x0=.3 c1=300 c0=200 normamps=240
New LineCode.lv2 nphases=2 units=km rmatrix=[.9|.05 .9] xmatrix=[.8|.7 .8] normamps=110
New LineCode.triplex nphases=3 units=km rmatrix=[.7|.06 .7|.06 .06 .7] xmatrix=[.9|.8 .9|.8 .8 .9] normamps=170
~ neutral=3 kron=yes
New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.88 0.95 0.97]
"""


class Place(NamedTuple):
    """Where a customer can be connected, and how."""

    words: str
    kw: float  # a usual size there


class RandomFeeder(NamedTuple):
    script: str
    band: tuple[float, float]
    oddities: list[str]


def random_feeder(seed):
    return _Writer(seed).feeder()


class _Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.lines, self.places, self.oddities, self.count = [], [], set(), 0
        self.kv = self.random.choice([11, 12.47, 20])

    def name(self, letter):
        self.count += 1
        return f"{letter}{self.count}"

    def new(self, kind, words):
        self.lines.append(f"New {kind}.{(name := self.name(kind[0].lower()))} {words}")
        return name

    def between(self, low, high):
        return float(f"{self.random.uniform(low, high):.4g}")

    def sometimes(self, share, oddity):
        if happens := self.random.random() < share:
            self.oddities.add(oddity)
        return happens

    def feeder(self):
        choice, power = self.random.choice, self.between(60, 600)
        self.lines += [f"Set DefaultBaseFrequency={choice([50, 60])}"]
        self.lines += [f"New Circuit.random basekv={self.kv} pu={self.between(1, 1.03)} mvasc3={power} mvasc1={power}"]
        self.lines += [LIBRARY, f"Set EarthModel={choice(['deri', 'carson', 'fullcarson'])}"]
        trunk = self.medium_voltage()
        kinds = [self.four_wire, self.four_wire, self.three_wire, self.unearthed, self.split_phase, self.open_delta]
        for _ in range(self.random.randint(1, 3)):
            (kind := choice(kinds))(choice(trunk))
            self.oddities.add(kind.__name__.replace("_", " "))
        sun = self.between(2, 14)
        for k, place in enumerate(self.random.sample(self.places, min(len(self.places), self.random.randint(4, 16)))):
            self.customer(place, sun if k == 0 or self.random.random() < 0.6 else 0)
        self.lines.append(f"Set LoadMult={self.between(0.2, 1)}")
        band = choice([(0.9, 1.1), (0.94, 1.06), (0.95, 1.05)])
        return RandomFeeder("\n".join(self.lines), band, sorted(self.oddities))

    def medium_voltage(self):
        trunk, kv = ["sourcebus"], self.kv
        kinds = ["linecode=mv3", "geometry=pole", "spacing=trench cncables=[concentric concentric concentric]"]
        kinds.append("r1=.3 x1=.35 r0=.5 x0=1.4 c1=10 c0=5")
        if self.sometimes(0.25, "regulator"):
            trunk = [self.regulator()]
        for _ in range(self.random.randint(1, 5)):
            near, far = self.random.choice(trunk), self.name("m")
            if self.sometimes(0.15, "stiff switch"):
                self.switch(near, far, 3)
            elif self.sometimes(0.05, "series reactor"):
                self.new("Reactor", f"bus1={near} bus2={far} r=0.05 x={self.between(0.2, 2)}")
            else:
                self.line(near, far, self.random.choice(kinds), 4)
            trunk.append(far)
            self.places += [Place(f"bus1={far} kv={kv} conn={self.random.choice(['wye', 'delta'])}", 500)]
        if len(trunk) > 2 and self.sometimes(0.3, "mesh"):
            tie = self.line(*self.random.sample(trunk, 2), "linecode=mv3", 4)
            if self.sometimes(0.3, "open conductor"):
                self.lines.append(f"Open Line.{tie} 2 {self.random.randint(0, 3)}")
        for _ in range(self.random.randint(0, 2)):
            self.lateral(self.random.choice(trunk))
        if self.sometimes(0.3, "capacitor"):
            words = f"kv={kv} kvar={self.between(100, 600)} conn={self.random.choice(['wye', 'delta'])}"
            self.new("Capacitor", f"bus1={self.random.choice(trunk)} {words}")
        if self.sometimes(0.1, "shunt reactor"):
            self.new("Reactor", f"bus1={self.random.choice(trunk)} kv={kv} kvar={self.between(100, 400)}")
        return trunk

    def line(self, near, far, kind, most_km):
        return self.new("Line", f"bus1={near} bus2={far} {kind} length={self.between(most_km / 10, most_km)} units=km")

    def switch(self, near, far, phases):
        ohm = self.random.choice([1e-3, 0.1, 1])
        words = f"switch=yes r1={ohm} r0={ohm} x1=0 x0=0 c1=0 c0=0 normamps={self.random.choice([60, 150, 600])}"
        self.new("Line", f"phases={phases} bus1={near} bus2={far} {words}")

    def regulator(self):
        bus, kv = self.name("m"), self.kv / ROOT_3
        banks = [(3, "", self.kv, 6000)] if self.random.random() < 0.5 else [(1, f".{k}", kv, 2000) for k in (1, 2, 3)]
        for phases, node, rated, kva in banks:
            words = f"phases={phases} buses=[sourcebus{node} {bus}{node}] kvs=[{rated} {rated}] kvas=[{kva} {kva}]"
            name = self.new("Transformer", f"{words} xhl=0.01 %loadloss=0.001")
            words = f"vreg={self.between(119, 123)} band=2 ptratio={kv / 0.12} ctprim=300 r={self.between(0, 2)} x=1"
            self.new("RegControl", f"transformer={name} winding=2 {words}")
        return bus

    def lateral(self, near):
        far, phases = self.name("m"), self.random.sample("123", self.random.randint(1, 2))
        nodes = "".join(f".{phase}" for phase in phases)
        kinds = (
            ["linecode=mv2"] if len(phases) == 2 else ["linecode=mv1", "spacing=single tscables=taped wires=neutral"]
        )
        self.line(near + nodes, far + nodes, self.random.choice(kinds), 3)
        self.places += [Place(f"phases=1 bus1={far}.{phase} kv={self.kv / ROOT_3}", 120) for phase in phases]
        self.places += [Place(f"phases=1 bus1={far}{nodes} conn=delta kv={self.kv}", 150)] * (len(phases) - 1)

    def station(self, buses, conns, more=""):
        kva = self.random.choice([100, 250, 400])
        words = f"kvs=[{self.kv} 0.4] kvas=[{kva} {kva}] xhl={self.between(3, 6)} %loadloss={self.between(0.8, 1.6)}"
        iron = f"%noloadloss=0.2 %imag={self.between(0, 1)} taps=[{self.random.choice([0.975, 1, 1, 1.025])} 1]"
        self.new("Transformer", f"buses=[{buses}] conns=[{conns}] {words} {iron} {more}")

    def street(self, first, nodes, kind, most_km=0.2):
        buses = [first]
        for _ in range(self.random.randint(1, 4)):
            self.line(self.random.choice(buses) + nodes, (far := self.name("b")) + nodes, kind, most_km)
            buses.append(far)
        if len(buses) > 2 and self.sometimes(0.2, "mesh"):
            self.line(*(bus + nodes for bus in self.random.sample(buses, 2)), kind, most_km)
        return buses

    def four_wire(self, near):
        first, rod = self.name("b"), self.random.random() < 0.5
        self.station(f"{near} {first}.1.2.3.4", "delta wye", "" if rod else f"wdg=2 rneut={self.between(0, 3)}")
        if rod:
            self.new("Reactor", f"phases=1 bus1={first}.4 r={self.between(0.1, 5)} x=0")
        if self.sometimes(0.2, "stiff switch"):
            self.switch(f"{first}.1.2.3.4", f"{(first := self.name('b'))}.1.2.3.4", 4)
        for bus in self.street(first, ".1.2.3.4", "linecode=lv4")[1:]:
            if self.random.random() < 0.3:
                self.new("Reactor", f"phases=1 bus1={bus}.4 r={self.between(5, 30)} x=0")
            house, phase = self.name("h"), self.random.randint(1, 3)
            self.line(f"{bus}.{phase}.4", f"{house}.{phase}.4", "linecode=lv2", 0.04)
            self.places += [
                Place(f"phases=1 bus1={at}.4 kv=0.23", 6) for at in (f"{house}.{phase}", f"{bus}.{phase % 3 + 1}")
            ]
            self.places.append(Place(f"bus1={bus}.1.2.3.4 kv=0.4", 20))

    def three_wire(self, near):
        conns, shift = self.random.choice(["delta wye", "wye wye"]), self.random.choice(["lag", "lead"])
        self.station(f"{near} {(first := self.name('b'))}", conns, f"leadlag={shift}")
        for bus in self.street(first, "", "linecode=lv3")[1:]:
            self.places += [Place(f"phases=1 bus1={bus}.{self.random.randint(1, 3)} kv=0.23", 7)]
            self.places += [Place(f"bus1={bus} kv=0.4", 25), Place(f"phases=2 bus1={bus}.2.3 kv=0.4", 10)]

    def unearthed(self, near):
        self.station(f"{near} {(first := self.name('b'))}", self.random.choice(["delta delta", "wye delta"]))
        self.between_phases(first, 25)

    def open_delta(self, near):
        first = self.name("b")
        for phase in (1, 2):
            words = f"buses=[{near}.{phase} {first}.{phase}.{phase + 1}] kvs=[{self.kv / ROOT_3} 0.4] kvas=[50 50]"
            self.new("Transformer", f"phases=1 {words} xhl=2.5 %loadloss=1.2")
        self.between_phases(first, 12)

    def between_phases(self, first, kw):
        for bus in self.street(first, "", "linecode=lv3")[1:]:
            pair = self.random.choice([".1.2", ".2.3", ".3.1"])
            self.places += [Place(f"bus1={bus} conn=delta kv=0.4", kw)]
            self.places += [Place(f"phases=1 bus1={bus}{pair} conn=delta kv=0.4", kw / 3)]

    def split_phase(self, near):
        first, kva = self.name("b"), self.random.choice([25, 50])
        words = f"phases=1 windings=3 kvs=[{self.kv / ROOT_3} 0.12 0.12] kvas=[{kva} {kva} {kva}] %rs=[0.6 1.2 1.2]"
        code = self.new("XfmrCode", f"{words} xhl=2 xht=2 xlt=1.4 %imag=0.5 %noloadloss=0.2")
        self.new("Transformer", f"xfmrcode={code} buses=[{near}.{self.random.randint(1, 3)} {first}.1.0 {first}.0.2]")
        for bus in self.street(first, ".1.2", "linecode=triplex", 0.04)[1:]:
            self.places += [Place(f"phases=1 bus1={bus}.1.2 kv=0.24", 5), Place(f"phases=2 bus1={bus}.1.2 kv=0.208", 4)]
            self.places += [Place(f"phases=1 bus1={bus}.{self.random.randint(1, 2)} kv=0.12", 2)]

    def customer(self, place, sun):
        model = self.random.choice([1, 1, 1, 2, 3, 4, 5, 6, 7, 8])
        words = f"{place.words} kw={self.between(0.2, 1.2) * place.kw:.4g} pf={self.between(0.88, 1)} model={model}"
        words += {4: " cvrwatts=0.8 cvrvars=3", 8: " zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]"}.get(model, "")
        if model in (3, 4, 6) and not self.sometimes(0.1, "a load that jumps"):
            words += " vminpu=0.8 vmaxpu=1.2"
        self.new("Load", words)
        if sun:
            kva = self.between(0.5, 1.5) * sun * place.kw
            more = self.random.choice(["", "", "", "effcurve=efficiency", f"kvarmax={0.44 * kva:.4g}"])
            self.new("PVSystem", f"{place.words} kva={kva:.4g} pmpp={kva:.4g} irradiance={self.between(0.6, 1)} {more}")
        elif self.sometimes(0.15, "generator"):
            self.new("Generator", f"{place.words} kw={place.kw / 2} pf={self.random.choice([1, 0.95, -0.95])}")
        elif self.sometimes(0.15, "storage"):
            kw = self.random.choice([-0.5, 0, 0.5]) * place.kw
            self.new("Storage", f"{place.words} kwrated={place.kw} kwhrated={2 * place.kw} %stored=50 kw={kw}")
