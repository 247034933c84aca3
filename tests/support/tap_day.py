"""A noisy day of the village with a tap changer, whose adapter writes each position and posts it back."""

import random
from itertools import pairwise
from typing import NamedTuple
from unittest.mock import patch

from examples.modbus.day import village
from examples.modbus.power_flow import PowerFlow
from examples.modbus.weather import conditions_at
from opfd import pipeline
from opfd.control.tap_holds import TapHolds
from tests.support.loop import Loop

LONGER = 1.3  # the real cables, than the model's
SOURCE_NOISE_PU, METER_NOISE_PU, POWER_NOISE = 0.002, 0.001, 0.1


NARROW = {"v_min_pu": 0.985, "v_max_pu": 1.02}  # the best position is often at the edge of what is feasible


def tapped_village(step_percent=2.5, steps=2, band=None, **more):
    snapshot = village()
    tap = {"tap_controllable": True, "tap_min": -steps, "tap_max": steps, "tap_step_percent": step_percent}
    snapshot["transformers"][0] |= tap | more
    snapshot["buses"][1:] = [bus | (band or {}) for bus in snapshot["buses"][1:]]
    return snapshot


class Day(NamedTuple):
    positions: list[int]
    results: list

    @property
    def moves(self):
        return sum(before != after for before, after in pairwise([0, *self.positions]))

    @property
    def welfare(self):
        return sum(result.welfare for result in self.results)


def play(snapshot, minutes, seed=1):
    """`minutes` is a range."""
    gauss, loop, (station,) = random.Random(seed).gauss, Loop(snapshot), snapshot["transformers"]
    lines = [line | {name: LONGER * line[name] for name in ("r_ohm", "x_ohm")} for line in snapshot["lines"]]
    real, loads, devices = PowerFlow(snapshot | {"lines": lines}), snapshot["loads"], snapshot["devices"]
    day, position, told = Day([], []), 0, [0j] * len(devices)
    for minute in minutes:
        source, demand, sun = conditions_at(minute / 60, snapshot)
        source, haze = gauss(source, SOURCE_NOISE_PU), min(gauss(1, POWER_NOISE), 1.1)
        demand, sun = [gauss(1, POWER_NOISE) * s for s in demand], [haze * p for p in sun]
        outputs = [s * min(p / s.real, 1) if s.real > 0 else 0j for s, p in zip(told, sun, strict=True)]
        injections = [(one["bus"], s) for one, s in zip(devices + loads, outputs + [-s for s in demand], strict=True)]
        voltage = real.solve(source / (1 + position * station["tap_step_percent"] / 100), injections).voltage_pu
        result = loop.post(
            60 * minutes.step,
            sources=[{"id": "grid", "vm_pu": source}],
            transformers=[{"id": "station", "tap_pos": position}],
            loads=[{"id": one["id"], "p_kw": s.real, "q_kvar": s.imag} for one, s in zip(loads, demand, strict=True)],
            devices=[
                {"id": one["id"], "p_max_kw": p, "measured_p_kw": s.real, "measured_q_kvar": s.imag}
                for one, p, s in zip(devices, sun, outputs, strict=True)
            ],
            buses=[
                {"id": bus, "measured_vm_pu": gauss(voltage[bus], METER_NOISE_PU)}
                for bus in sorted({one["bus"] for one in devices})
            ],
        )
        position, told = result.taps[0].tap_pos, [complex(one.p_kw, one.q_kvar) for one in result.setpoints]
        day.positions.append(position)
        day.results.append(result)
    return day


def play_eagerly(snapshot, minutes):
    """With the best position at every post."""
    solve = pipeline.solve_case
    with (
        patch.object(pipeline, "solve_case", lambda *given, **how: solve(*given, **how | {"steady": False})),
        patch.object(TapHolds, "after", lambda self, *_: self),
    ):
        return play(snapshot, minutes)


if __name__ == "__main__":
    pipeline.warm_up()
    for name, band in (("own", None), ("narrow", NARROW)):
        steady, eager = (how(tapped_village(1.25, 4, band), range(0, 1440, 4)) for how in (play, play_eagerly))
        lost = 1 - steady.welfare / eager.welfare
        print(f"{name} band: {steady.moves} moves against {eager.moves}, for {lost:.2%} of the welfare")
