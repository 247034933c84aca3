"""Computes a day of envelopes for the sites of Acacia Street, and draws the limits of one of them.

python -m examples.site_limits house-15 --plot limits.png
"""

import argparse
import json
from pathlib import Path

import numpy as np

import opfd
from examples.day_plots import BLUE, ORANGE, draw_limit, label_hours, plot_path, style_panel, titled_figure
from opfd.schemas.result import SiteSchedule

STREET = json.loads(Path(__file__).with_name("acacia-street.json").read_text())
SITES = {site["id"]: site for site in STREET["sites"]}
_DIRECTIONS = {"export": ORANGE, "import": BLUE}


def plot(limits: SiteSchedule, path: Path) -> None:
    """Draw a site's export and import limits, each between its guarantee and its maximum."""
    figure, site = titled_figure(f"The day-ahead limits of {limits.id} (kW)"), SITES[limits.id]
    figure.set_figheight(5.6)
    panels = figure.subplots(2, sharex=True)
    for panel, (direction, colour) in zip(panels, _DIRECTIONS.items(), strict=True):
        kw = getattr(limits, f"{direction}_kw")
        panel.stairs(kw, np.linspace(0, 24, len(kw) + 1), color=colour, fill=True, alpha=0.45)
        for end, name in (("min", "guarantee"), ("max", "maximum")):
            draw_limit(panel, bound := site[f"{direction}_{end}_kw"], f"{name}, {bound:g} kW")
        panel.set_ylim(0, 1.15 * bound)
        style_panel(panel, direction.capitalize())
    label_hours(panels[-1], 0, 24, 3)
    figure.savefig(path, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("site", choices=SITES)
    parser.add_argument("--plot", type=plot_path, metavar="FILE", help="draws the limits into this image")
    arguments = parser.parse_args()
    result = opfd.solve(STREET, goal="envelopes", time_limit_s=120)
    limits = next(one for one in result.site_schedule or () if one.id == arguments.site)
    for direction in _DIRECTIONS:
        kw = getattr(limits, f"{direction}_kw")
        print(f"{limits.id} may {direction} {min(kw):.1f} to {max(kw):.1f} kW.")
    if arguments.plot:
        plot(limits, arguments.plot)


if __name__ == "__main__":
    main()
