"""The day in one picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from examples.day_plots import BLUE, GREY, INK, ORANGE, SHADE, draw_limit, label_hours, style_panel, titled_figure
from examples.modbus.day import Sample
from examples.summer_day import MIDNIGHT

_RUNS = (("without control", ORANGE, 1.3), ("opfd, model alone", GREY, 1.3), ("opfd with meters", BLUE, 2))


def plot(samples: Sequence[Sample], blind: Sequence[Sample], v_max_pu: float, path: Path) -> None:
    """`blind` is the same day without meters."""
    figure = titled_figure("A summer day in a village whose cables are 30% longer than its model says")
    voltage, loading, power = panels = figure.subplots(3, sharex=True)
    hours = [(sample.time - MIDNIGHT).total_seconds() / 3600 for sample in samples]
    runs = [s.uncontrolled for s in samples], [s.controlled for s in blind], [s.controlled for s in samples]
    _panel(voltage, "Highest voltage (pu)", hours, [[state.highest_voltage_pu for state in run] for run in runs])
    draw_limit(voltage, v_max_pu, f"limit, {v_max_pu:g} pu")
    loadings = [[state.highest_loading_percent for state in run] for run in runs]
    _panel(loading, "Highest loading of a line or the transformer (%)", hours, loadings)
    draw_limit(loading, 100, "limit, 100%")
    powers = [s.available_kw for s in samples], [s.delivered_kw for s in blind], [s.delivered_kw for s in samples]
    _panel(power, "PV power (kW)", hours, powers)
    for panel in (loading, power):
        panel.set_ylim(bottom=0)

    if cut := [hour for hour, sample in zip(hours, samples, strict=True) if sample.mode != "fresh"]:
        for panel in panels:
            panel.axvspan(cut[0], cut[-1], color=SHADE, zorder=0, linewidth=0)
        note = "link cut: the setpoints expire,\nand the adapter falls back"
        power.text(cut[-1] + 0.15, 20, note, fontsize=9, color=INK)
    voltage.legend(loc="upper right", frameon=False)
    label_hours(power, 0, 24, 3)
    figure.savefig(path, metadata={"Software": None})


def _panel(panel: Any, title: str, hours: Sequence[float], runs: Sequence[Sequence[float]]) -> None:
    for values, (label, colour, width) in zip(runs, _RUNS, strict=True):
        panel.plot(hours, values, color=colour, linewidth=width, label=label)
    style_panel(panel, title)
