"""Every class of OpenDSS, by its name."""

from opfd.formats.opendss.circuit import Element
from opfd.formats.opendss.elements.capacitor_controls import CapControl
from opfd.formats.opendss.elements.conductors import CNData, LineGeometry, LineSpacing, TSData, WireData
from opfd.formats.opendss.elements.controls import DynamicExp, Held, RegControl, Unfollowed, Unmodelled, Unread
from opfd.formats.opendss.elements.curves import XYCurve
from opfd.formats.opendss.elements.generation import Generator, PVSystem, Storage
from opfd.formats.opendss.elements.inverter_controls import InvControl
from opfd.formats.opendss.elements.lines import Line, LineCode
from opfd.formats.opendss.elements.loads import Load
from opfd.formats.opendss.elements.shapes import LoadShape, TShape
from opfd.formats.opendss.elements.shunts import Capacitor, Fault, Reactor
from opfd.formats.opendss.elements.sources import Vsource
from opfd.formats.opendss.elements.switches import Fuse, Recloser, Relay, SwtControl
from opfd.formats.opendss.elements.transformers import Transformer, XfmrCode

_READ: tuple[type[Element], ...] = (
    *(Vsource, Line, LineCode, LineGeometry, LineSpacing, WireData, CNData, TSData, Transformer, XfmrCode),
    *(Capacitor, Reactor, Fault, Load, Generator, PVSystem, Storage, RegControl, XYCurve, LoadShape),
    *(SwtControl, Fuse, Relay, Recloser, DynamicExp),
)
_OTHERS: dict[type[Element], str] = {
    Unread: "tshape priceshape growthshape tcc_curve spectrum monitor energymeter sensor fmonitor",
    Held: "capcontrol invcontrol",
    Unfollowed: "expcontrol storagecontroller gendispatcher upfccontrol espvlcontrol pycontrol",
    Unmodelled: "isource vccs upfc indmach012 autotrans gicsource gicline gictransformer vsconverter windgen generic5",
}

CLASSES = {kind.KIND: kind for kind in _READ} | {
    name: kind for kind, names in _OTHERS.items() for name in names.split()
}
WITH_CONTROLS = CLASSES | {kind.KIND: kind for kind in (CapControl, InvControl)}  # for controls=followed
FOR_SHAPES = {TShape.KIND: TShape}  # read only if the shapes are followed

# The objects that every circuit has from the start, by class.
BUILT_IN = {
    "loadshape": "default",
    "growthshape": "default",
    "spectrum": "default defaultload defaultgen defaultvsource linear pwm6 dc6",
    "tcc_curve": "a d tlink klink uv1547 ov1547 mod_inv very_inv ext_inv definite",
}
