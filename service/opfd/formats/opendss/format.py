"""How an OpenDSS script or ZIP is recognised and read."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from opfd.formats.declaration import Format
from opfd.formats.opendss.bundle import Bundle
from opfd.formats.opendss.circuit import Circuit
from opfd.formats.opendss.draft import Retune
from opfd.formats.opendss.elements.classes import CLASSES, FOR_SHAPES, WITH_CONTROLS
from opfd.formats.opendss.elements.sources import Vsource
from opfd.formats.opendss.file_names import text_of
from opfd.formats.opendss.horizon import with_horizon
from opfd.formats.opendss.levels import set_levels
from opfd.formats.opendss.master import choose_master, is_script
from opfd.formats.opendss.script import Script
from opfd.formats.opendss.settings import USUAL_HZ
from opfd.formats.opendss.taps import tap_changers
from opfd.formats.opendss.to_feeder import feeder_from_circuit
from opfd.formats.text.archives import is_zip
from opfd.formats.text.line_breaks import refuse_hidden_statements
from opfd.grid.unbalanced.feeder import Feeder, Load
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.wording import quoted


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would scan a feeder's many new objects again and again and find nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
def read(body: bytes, options: ReadOptions) -> Feeder:
    """Read a script or a ZIP as a feeder, and settle the controls that it is to follow. Raises InputError."""
    # These are imported late, so balanced grids do not load SciPy.
    from opfd.formats.opendss.operating_point import settle_with_curves
    from opfd.grid.unbalanced.no_load import no_load_kv

    def settle(feeder: Feeder, running: list[Load], retunes: dict[int, Retune]) -> None:
        if options.optimises_taps:
            settle_with_curves(replace(feeder, regulators=[]), running, retunes)  # Settle only the other controls.
            feeder.tap_changers = tap_changers(feeder)
        else:
            settle_with_curves(feeder, running, retunes)

    circuit = read_circuit(body, options)
    feeder, draft = feeder_from_circuit(circuit, options)
    with np.errstate(all="ignore"):
        set_levels(feeder, circuit, no_load_kv(feeder))
        if options.shapes != "ignored":
            return with_horizon(feeder, draft, circuit, settle)
        settle(feeder, draft.running, draft.retunes)
    return feeder


def read_circuit(body: bytes, options: ReadOptions) -> Circuit:
    """Run the master script, and return the circuit that it defines. Raises InputError."""
    bundle = Bundle(body)
    master = choose_master(bundle, options.master)
    classes = WITH_CONTROLS if options.controls == "followed" else CLASSES
    classes = classes if options.shapes == "ignored" else classes | FOR_SHAPES
    script = Script(bundle, USUAL_HZ, classes)
    if not bundle.is_archive:
        refuse_hidden_statements(text_of(body), "!|//", r"new[ \t]++\w++\.")
    script.run(master)
    source = script.circuit.elements[Vsource.KIND].get("source")
    hz = script.typed_hz or (source.frequency if isinstance(source, Vsource) and source.frequency >= 1 else USUAL_HZ)
    if hz != script.circuit.hz:  # Run the script again, so that the frequency applies from the start.
        script = Script(bundle, hz, classes)
        script.run(master)
        if script.typed_hz is None:
            script.circuit.warn(
                "late_frequency", "No base frequency is set, so the source's frequency is used", f"{hz:g} Hz"
            )
    script.findings.raise_faults()
    if script.circuit.name is None:
        raise InputError(
            422, f"{quoted(bundle.name(master))} defines no circuit. Start from the script that has `New Circuit`."
        )
    return script.circuit


FORMAT = Format(
    title="OpenDSS",
    read=read,
    why_no_taps="no transformer in service has a RegControl that is enabled",
    why_no_switches="no line that is enabled has switch=yes, has a SwtControl, Recloser or Relay, or has been opened",
    why_no_controls="the script has no InvControl or CapControl that opfd can follow",
    recognises_bytes=is_zip,
    recognises_text=is_script,
    options=("control=sgens", "master", "storage=devices", "shapes"),
)
