"""The ratio tap changers of an imported grid, and its transformers at each of their positions."""

from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from opfd.arrays import Floats
from opfd.formats.controls import check_position_count
from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Row
from opfd.formats.powsybl.limits import SIDES
from opfd.grid.balanced.conversion_details import Nameplate
from opfd.grid.balanced.network import Branches
from opfd.grid.taps import MOST_POSITIONS, Sections, TapChanger

_ROUNDING = 2e-5  # of a ratio in a file's table of steps


class Section(NamedTuple):
    """One π section behind an ideal transformer, as `Branches` defines it."""

    ratio: complex
    impedance: complex
    shunt: tuple[complex, complex]

    @classmethod
    def per_unit(cls, ratio: complex, ohm: complex, siemens: tuple[complex, complex], kv: float) -> Self:
        base = KILO * kv**2
        return cls(ratio, ohm / base, (siemens[0] * base, siemens[1] * base))

    def without_ratio(self) -> "Section":
        """Return the equivalent section with a ratio of 1, if there is one. Its own ratio must be real."""
        if not self.impedance:
            return self
        series, ratio = 1 / self.impedance, self.ratio.real
        near, far = (series + self.shunt[0]) / ratio**2, series + self.shunt[1]
        return Section(1.0, self.impedance * ratio, (near - series / ratio, far - series / ratio))

    def turned(self) -> "Section":
        """Return the same section as seen from its other end."""
        square = abs(self.ratio) ** 2
        return Section(1 / self.ratio, self.impedance * square, (self.shunt[1] / square, self.shunt[0] / square))


class RatioTap(NamedTuple):
    """A ratio tap changer. Its neutral position is the one whose ratio is nearest to the rated one."""

    steps: list[Row]  # from the lowest position up: a factor `rho`, and r, x, g and b as changes in percent
    present: int  # an index of `steps`
    neutral: int
    sections: tuple[Section, ...] = ()  # by step, seen from the high-voltage side

    def winding(self) -> tuple[str, Floats]:
        """Return the tapped side, and the factor on its rated voltage at each step.

        PowSyBl moves every tap to side 1, so the tapped side is taken to be the one on which the steps are most even.
        """
        ratios = np.abs([one.ratio / self.sections[self.neutral].ratio for one in self.sections])
        return ("hv", ratios) if _unevenness(ratios) <= _unevenness(1 / ratios) else ("lv", 1 / ratios)


def read_ratio_taps(draft: Draft) -> dict[tuple[str, int], RatioTap]:
    """Return the ratio tap changers that can move, by transformer and side. Warn of the controls that do not act."""
    imported, steps, taps = draft.imported, defaultdict(list), {}
    for step in sorted(imported.table("ratio_tap_changer_steps"), key=lambda step: step["position"]):
        steps[step["id"], SIDES[step["side"]]].append(step)
    changers, shifters = imported.table("ratio_tap_changers"), imported.table("phase_tap_changers")
    for changer in changers:
        own = steps[key := (changer["id"], SIDES[changer["side"]])]
        rho = np.array([step["rho"] for step in own])
        if (rho > 0).all() and rho.min() < rho.max():
            taps[key] = RatioTap(own, changer["tap"] - changer["low_tap"], int(abs(rho - 1).argmin()))
    if draft.options.taps == "file":
        message = "These tap changers regulate in the file, but stay at their present position"
        draft.warn("regulation_held", message, (one for one in changers + shifters if one["regulating"]))
    elif draft.options.optimises_taps:
        draft.warn("regulation_held", "A phase tap changer is not optimised, so the angle stays as it is on", shifters)
    return taps


def at_positions(tap: RatioTap, present: Section, is_turned: bool) -> RatioTap:
    """Return the tap with its transformer's section at each step, given the one at the present step."""
    now, sections = tap.steps[tap.present], []
    for step in tap.steps:
        r, x, g, b = ((100 + step[part]) / (100 + now[part] or 100) for part in "rxgb")
        impedance = complex(present.impedance.real * r, present.impedance.imag * x)
        shunt = complex(present.shunt[0].real * g, present.shunt[0].imag * b), 0j
        section = Section(present.ratio * now["rho"] / step["rho"], impedance, shunt)
        sections.append(section.turned() if is_turned else section)
    return tap._replace(sections=tuple(sections))


def describe_tap(draft: Draft, transformer: str, plate: Nameplate, tap: RatioTap) -> Nameplate:
    """Return the nameplate with the tap, if its steps are even as those of a snapshot are."""
    side, factors = tap.winding()
    if _unevenness(factors) > _ROUNDING:
        return plate
    # In a snapshot, the impedance as seen from the untapped side is the same at every position.
    ohms = np.abs([one.impedance for one in tap.sections]) / (factors**2 if side == "lv" else 1)
    if np.ptp(ohms) > 10 * _ROUNDING * ohms.max():
        draft.details.tap_dependent.append(transformer)
    return plate._replace(
        tap_side=side,
        tap_pos=tap.present - tap.neutral,
        tap_step_percent=100 * float(factors[-1] - factors[0]) / (len(factors) - 1),
        tap_min=-tap.neutral,
        tap_max=len(factors) - 1 - tap.neutral,
    )


def tap_changers(draft: Draft, branches: Branches, taps: dict[int, RatioTap]) -> list[TapChanger]:
    """Return the tap changers that the options ask to optimise. `taps` has them by the row of their branch."""
    if not draft.options.optimises_taps:
        return []
    check_position_count(sum(len(tap.steps) for tap in taps.values()))
    changers = []
    for row, tap in taps.items():
        key = branches.ids[row]
        if len(tap.steps) > MOST_POSITIONS:
            draft.refuse("transformer", {"id": key}, f"has more than {MOST_POSITIONS} tap positions to optimise")
        ratio, impedance, shunt = (np.array(column, complex) for column in zip(*tap.sections, strict=True))
        rating = branches.rating[[row] * len(ratio)]
        sections = Sections(ratio, impedance[:, None].repeat(2, axis=1), shunt, rating)
        posted = float(tap.present - tap.neutral)
        changers.append(TapChanger(key, row, posted, -tap.neutral, tap.winding()[1], sections=sections))
    return changers


def _unevenness(factors: Floats) -> float:
    return float(abs(factors - np.linspace(factors[0], factors[-1], len(factors))).max())
