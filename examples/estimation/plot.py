"""The four runs of the day in one picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from examples.day_plots import BLUE, GREEN, GREY, INK, ORANGE, draw_limit, label_hours, style_panel, titled_figure
from examples.estimation.day import Run, Sample
from examples.estimation.reality import CYCLE_H
from examples.estimation.village import V_MAX_PU

_COLOURS = {Run.NO_CONTROL: ORANGE, Run.PROFILES: GREY, Run.ESTIMATION: BLUE, Run.KNOWN: GREEN}
_CLOSE_UP_PU = 0.02


def plot(runs: Mapping[Run, Sequence[Sample]], path: Path) -> None:
    """Draw the highest voltage of each run in a panel of its own, with a dot for each cycle over a limit."""
    figure = titled_figure("The highest real voltage (pu) in a village with few meters, at the end of each minute")
    panels = figure.subplots(len(runs), sharex=True)
    for panel, (run, samples) in zip(panels, runs.items(), strict=True):
        hours, voltages, over = np.array([(s.hour, s.highest_voltage_pu, s.over_a_limit) for s in samples]).T
        panel.plot(hours, voltages, color=_COLOURS[run], linewidth=1.1)
        title = f"{run}: {over.sum():.0f} minutes over a limit"
        if run != Run.NO_CONTROL:
            panel.plot(hours[over > 0], voltages[over > 0], ".", color=INK, markersize=3.5)
            panel.set_ylim(V_MAX_PU - _CLOSE_UP_PU, V_MAX_PU + _CLOSE_UP_PU)
            title += " (close-up, with a dot for each)"
        style_panel(panel, title)
        draw_limit(panel, V_MAX_PU, f"limit, {V_MAX_PU:g} pu")
    label_hours(panels[-1], round(hours[0] - CYCLE_H), round(hours[-1]), 2)
    figure.savefig(path, metadata={"Software": None})
