"""The day in one picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from examples.modbus.day import MIDNIGHT, Sample

_INK, _SHADE = "#333333", "#e6e6e6"
_RUNS = (("without control", "#d55e00", 1.3), ("opfd, model alone", "#8c8c8c", 1.3), ("opfd with meters", "#0072b2", 2))


def plot(samples: Sequence[Sample], blind: Sequence[Sample], v_max_pu: float, path: Path) -> None:
    """`blind` is the same day without meters."""
    figure = Figure(figsize=(9, 7.6), dpi=120, layout="constrained")
    figure.suptitle(
        "A summer day in a village whose cables are 30% longer than its model says", x=0.01, ha="left", weight="bold"
    )
    voltage, loading, power = panels = figure.subplots(3, sharex=True)
    hours = [(sample.time - MIDNIGHT).total_seconds() / 3600 for sample in samples]
    runs = [s.uncontrolled for s in samples], [s.controlled for s in blind], [s.controlled for s in samples]
    _panel(voltage, "Highest voltage (pu)", hours, [[state.highest_voltage_pu for state in run] for run in runs])
    _limit(voltage, v_max_pu, f"limit, {v_max_pu:g} pu")
    loadings = [[state.highest_loading_percent for state in run] for run in runs]
    _panel(loading, "Highest loading of a line or the transformer (%)", hours, loadings)
    _limit(loading, 100, "limit, 100%")
    powers = [s.available_kw for s in samples], [s.delivered_kw for s in blind], [s.delivered_kw for s in samples]
    _panel(power, "PV power (kW)", hours, powers)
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


def _panel(panel: Any, title: str, hours: Sequence[float], runs: Sequence[Sequence[float]]) -> None:
    for values, (label, colour, width) in zip(runs, _RUNS, strict=True):
        panel.plot(hours, values, color=colour, linewidth=width, label=label)
    panel.set_title(title, loc="left", fontsize=10.5)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", color=_SHADE, linewidth=0.6)


def _limit(panel: Any, value: float, label: str) -> None:
    panel.axhline(value, color=_INK, linewidth=0.9, linestyle="--", zorder=1)
    panel.annotate(label, (0.2, value), (0, 3), textcoords="offset points", fontsize=9, color=_INK)
