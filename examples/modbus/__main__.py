"""Plays a day of sun and load on a simulated feeder under opfd's control, and plots it."""

import argparse
from collections import Counter
from datetime import timedelta

from examples.day_plots import plot_path
from examples.local_service import local_service
from examples.modbus.day import CYCLE, play, village
from examples.modbus.plot import plot
from examples.summer_day import MIDNIGHT

CUT_FROM, CUT_UNTIL = MIDNIGHT + timedelta(hours=12), MIDNIGHT + timedelta(hours=12, minutes=45)
CLEARLY_OVER_PU = 0.002


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.modbus", description=__doc__)
    parser.add_argument("--plot", type=plot_path, default="day.png", help="Where to write it. Default: day.png.")
    target = parser.parse_args().plot

    times = [MIDNIGHT + n * CYCLE for n in range(timedelta(days=1) // CYCLE)]
    cut = f"with the link cut from {CUT_FROM:%H:%M} to {CUT_UNTIL:%H:%M}"
    print(f"Playing {len(times):,} cycles, without and with meters, {cut}.", flush=True)
    with local_service() as url:
        blind, samples = (play(url, times, lambda now: CUT_FROM <= now < CUT_UNTIL, one) for one in (False, True))

    print(*(f"{count:,} {mode}" for mode, count in Counter(sample.mode for sample in samples).items()), sep=", ")
    v_max_pu = min(bus["v_max_pu"] for bus in village()["buses"] if "v_max_pu" in bus)
    for name, states, powers_kw in (
        ("Without control", [s.uncontrolled for s in samples], [s.available_kw for s in samples]),
        ("With the model alone", [s.controlled for s in blind], [s.delivered_kw for s in blind]),
        ("With meters", [s.controlled for s in samples], [s.delivered_kw for s in samples]),
    ):
        voltage, loading = max(s.highest_voltage_pu for s in states), max(s.highest_loading_percent for s in states)
        energy_kwh = sum(powers_kw) * (CYCLE / timedelta(hours=1))
        over = sum(s.highest_voltage_pu > v_max_pu + CLEARLY_OVER_PU for s in states)
        print(f"{name}: up to {voltage:.4f} pu and {loading:.1f}% loading, {energy_kwh:,.0f} kWh of PV", end="; ")
        print(f"cycles above {v_max_pu + CLEARLY_OVER_PU:g} pu: {over}")
    plot(samples, blind, v_max_pu, target)
    print(f"The plot is in {target}")


if __name__ == "__main__":
    main()
