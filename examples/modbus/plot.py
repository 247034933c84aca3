"""The day in one picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from examples.modbus.day import MIDNIGHT, Sample

_CONTROLLED, _UNCONTROLLED, _INK, _SHADE = "#0072b2", "#d55e00", "#333333", "#e6e6e6"


def plot(samples: Sequence[Sample], v_max_pu: float, path: Path) -> None:
    figure = Figure(figsize=(9, 7.6), dpi=120, layout="constrained")
    figure.suptitle("A summer day in the village, controlled over Modbus TCP", x=0.01, ha="left", weight="bold")
    voltage, loading, power = panels = figure.subplots(3, sharex=True)
    hours = [(sample.time - MIDNIGHT).total_seconds() / 3600 for sample in samples]
    (volts, loads), (free_volts, free_loads) = (
        zip(*(sample.controlled for sample in samples), strict=True),
        zip(*(sample.uncontrolled for sample in samples), strict=True),
    )
    _panel(voltage, "Highest voltage (pu)", hours, free_volts, volts)
    _limit(voltage, v_max_pu, f"limit, {v_max_pu:g} pu")
    _panel(loading, "Highest loading of a line or the transformer (%)", hours, free_loads, loads)
    _limit(loading, 100, "limit, 100%")
    _panel(power, "PV power (kW)", hours, [s.available_kw for s in samples], [s.delivered_kw for s in samples])
    for panel in (loading, power):
        panel.set_ylim(bottom=0)

    if cut := [hour for hour, sample in zip(hours, samples, strict=True) if sample.mode != "fresh"]:
        for panel in panels:
            panel.axvspan(cut[0], cut[-1], color=_SHADE, zorder=0, linewidth=0)
        note = "link cut: the setpoints expire,\nand the adapter falls back"
        power.text(cut[-1] + 0.15, 20, note, fontsize=9, color=_INK)
    voltage.legend(loc="upper right", frameon=False)
    power.set_xlim(0, 24)
    power.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    figure.savefig(path, metadata={"Software": None})


def _panel(
    panel: Any, title: str, hours: Sequence[float], without: Sequence[float], with_control: Sequence[float]
) -> None:
    panel.plot(hours, without, color=_UNCONTROLLED, linewidth=1.3, label="without control")
    panel.plot(hours, with_control, color=_CONTROLLED, linewidth=2, label="with opfd")
    panel.set_title(title, loc="left", fontsize=10.5)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", color=_SHADE, linewidth=0.6)


def _limit(panel: Any, value: float, label: str) -> None:
    panel.axhline(value, color=_INK, linewidth=0.9, linestyle="--", zorder=1)
    panel.annotate(label, (0.2, value), (0, 3), textcoords="offset points", fontsize=9, color=_INK)
