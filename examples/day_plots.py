"""What the plots of the simulated days share."""

import argparse
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

INK, SHADE = "#333333", "#e6e6e6"
ORANGE, GREY, BLUE, GREEN = "#d55e00", "#8c8c8c", "#0072b2", "#009e73"


def plot_path(text: str) -> Path:
    """Check the argument of `--plot`, so that a mistake shows before the day is played."""
    if not (path := Path(text)).parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {path.parent}")
    return path


def titled_figure(title: str) -> Figure:
    figure = Figure(figsize=(9, 7.6), dpi=120, layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", weight="bold")
    return figure


def style_panel(panel: Any, title: str) -> None:
    panel.set_title(title, loc="left", fontsize=10.5)
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(axis="y", color=SHADE, linewidth=0.6)


def draw_limit(panel: Any, value: float, label: str) -> None:
    panel.axhline(value, color=INK, linewidth=0.9, linestyle="--", zorder=1)
    left = panel.get_yaxis_transform()
    panel.annotate(label, (0.008, value), (0, 3), xycoords=left, textcoords="offset points", fontsize=9, color=INK)


def label_hours(panel: Any, first: int, last: int, step: int) -> None:
    hours = range(first, last + 1, step)
    panel.set_xlim(first, last)
    panel.set_xticks(hours, [f"{hour:02}:00" for hour in hours])
