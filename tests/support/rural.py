"""A small OpenDSS feeder with what is hard to draw: a bank of regulators, a split-phase service on phase c, a delta
load, a line that is open at one end, and coordinates for the primary alone."""

_REGULATOR = """
New Transformer.reg{phase} phases=1 buses=[head.{node} out.{node}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.1 %loadloss=0.01
New RegControl.reg{phase} transformer=reg{phase} winding=2 vreg={volts} band=1 ptratio=60"""

CIRCUIT = "Clear\nNew Circuit.rural bus1=head basekv=12.47 pu=1 mvasc3=200 mvasc1=200\n"
REGULATORS = "".join(_REGULATOR.format(phase=" abc"[node], node=node, volts=120 + 1.5 * node) for node in (1, 2, 3))
ELEMENTS = """
New Line.main bus1=out bus2=fork r1=0.3 x1=0.4 r0=0.9 x0=1.2 length=1
New Line.spur phases=1 bus1=fork.3 bus2=pole.3 rmatrix=[1] xmatrix=[1] cmatrix=[0] length=1
New Line.tie bus1=fork bus2=head r1=0.3 x1=0.4 r0=0.9 x0=1.2 length=1
Open Line.tie 2
New Transformer.can phases=1 windings=3 buses=[pole.3 drop.1.0 drop.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
New Line.triplex phases=2 bus1=drop.1.2 bus2=farm.1.2 rmatrix=[0.1 | 0 0.1] xmatrix=[0.01 | 0 0.01] cmatrix=[0 | 0 0]
New Load.pump bus1=fork conn=delta kv=12.47 kw=300 pf=0.95 model=8 zipv=[0.5 0 0.5 0.5 0 0.5 0.5]
New Load.farm phases=1 bus1=farm.1 kv=0.115 kw=1 pf=1
New PVSystem.barn phases=1 bus1=farm.1.2 kv=0.24 kva=25 pmpp=25
Set VoltageBases=[12.47 0.20785]
CalcVoltageBases
"""
COORDINATES = {"head": (0, 0), "out": (10, 0), "fork": (100, 20), "pole": (150, 90)}

RURAL = CIRCUIT + REGULATORS + ELEMENTS + "".join(f"SetBusXY {bus} {x} {y}\n" for bus, (x, y) in COORDINATES.items())

FOLDER = {
    "Master.dss": f"{CIRCUIT}Redirect parts\\Regulators.dss\nRedirect Élements.dss\nBusCoords xy.csv\n",
    "parts/regulators.dss": REGULATORS,
    "Élements.dss": ELEMENTS,
    "xy.csv": "".join(f"{bus},{x},{y}\n" for bus, (x, y) in COORDINATES.items()),
}
