"""Runs the village's day without its batteries, an instant at a time, and as one schedule, and prints what each earns.

python -m examples.schedules
"""

import json
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import opfd

DAY = json.loads(Path(__file__).with_name("village-day.json").read_text())
HORIZON = DAY["horizon"]
HOURS = HORIZON["step_s"] / 3600
PRICES: list[float] = HORIZON["sources"][0]["price"]
BATTERIES = {device["id"]: device["energy_kwh"] for device in DAY["devices"] if device["kind"] == "storage"}
CAR = "car-brook-2"
EFFICIENCY = 0.95  # each way, by default
BIDS = [cents / 100 for cents in range(2, 38, 2)]

Changes = dict[str, dict[str, Any]]  # fields by id


class Outcome(NamedTuple):
    sales: float  # to the upstream grid, less purchases
    curtailed_kwh: float
    left_kwh: float  # in the batteries at the end, beyond what they began with

    @property
    def earnings(self) -> float:
        """Energy that is left counts as sold at the day's mean price, and energy that is missing as bought at it."""
        return self.sales + mean(PRICES) * self.left_kwh * (EFFICIENCY if self.left_kwh > 0 else 1 / EFFICIENCY)


def scheduled(changes: Changes) -> tuple[Outcome, list[float]]:
    """With the car's power in each period."""
    result = opfd.solve(_changed(DAY, changes))
    periods, devices = result.periods or [], {one.id: one for one in result.schedule or []}
    sales = -HOURS * sum((one.price or 0) * (one.source_kw or 0) for one in periods)
    curtailed = HOURS * sum(one.available_kw - one.delivered_kw for one in periods)
    left = sum((devices[name].energy_kwh or [kwh])[-1] - kwh for name, kwh in BATTERIES.items())
    return Outcome(sales, curtailed, left), devices[CAR].p_kw


def instant_by_instant(bid: float, car_kw: list[float]) -> Outcome:
    """A battery charges while power at its bus is worth less than `bid`, and discharges while it is worth more."""
    energy, sales, curtailed = dict(BATTERIES), 0.0, 0.0
    for period, price in enumerate(PRICES):
        changes = _forecast(period)
        changes |= {
            name: {"energy_kwh": kwh, "utility": {"kind": "linear", "weight": -bid}} for name, kwh in energy.items()
        }
        changes[CAR] = dict.fromkeys(("p_min_kw", "p_max_kw"), car_kw[period])
        result = opfd.solve(_changed(DAY | {"horizon": None}, changes), valid_for_s=HORIZON["step_s"])
        sales -= HOURS * price * sum(one.p_kw or 0 for one in result.sources or [])
        curtailed += HOURS * sum(one.curtailed_kw for one in result.setpoints)
        for one in result.setpoints:
            if one.id in energy:
                drawn = HOURS * one.p_kw * (1 / EFFICIENCY if one.p_kw > 0 else EFFICIENCY)
                energy[one.id] = max(0.0, round(energy[one.id] - drawn, 6))
    return Outcome(sales, curtailed, sum(energy.values()) - sum(BATTERIES.values()))


def _forecast(period: int) -> Changes:
    rows = HORIZON["sources"] + HORIZON["loads"] + HORIZON["devices"]
    return {row["id"]: {field: values[period] for field, values in row.items() if field != "id"} for row in rows}


def _changed(grid: dict[str, Any], changes: Changes) -> dict[str, Any]:
    tables = ("sources", "loads", "devices")
    return grid | {table: [row | changes.get(row["id"], {}) for row in grid[table]] for table in tables}


def main() -> None:
    without, _ = scheduled({name: {"in_service": False} for name in BATTERIES})
    schedule, car_kw = scheduled({})
    by_bid = {bid: instant_by_instant(bid, car_kw) for bid in BIDS}
    best = max(BIDS, key=lambda bid: by_bid[bid].earnings)
    rows = {"no batteries": without, f"instants, bid {best:.2f}": by_bid[best], "one schedule": schedule}
    print(f"{'':20}{'curtailed':>11}{'energy left':>13}{'earnings':>10}{'batteries save':>16}")
    for name, one in rows.items():
        energies = f"{one.curtailed_kwh:7.1f} kWh{one.left_kwh:z9.1f} kWh"
        print(f"{name:20}{energies}{one.earnings:10.2f}{one.earnings - without.earnings:16.2f}")


if __name__ == "__main__":
    main()
