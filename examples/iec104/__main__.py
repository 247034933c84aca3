"""Runs `opfd gateway` between a service and a simulated feeder, which it reaches over IEC 60870-5-104."""

import argparse
import asyncio
import sys
import time
from datetime import timedelta
from pathlib import Path

from examples.iec104.rtu import address_of, iec104_station
from examples.local_service import local_service
from examples.modbus.day import village
from examples.modbus.feeder import Feeder
from examples.modbus.points import write_point_table
from examples.summer_day import MIDNIGHT
from opfd.client import Client

NOON = MIDNIGHT + timedelta(hours=12)
PATIENCE_S = 60

SITE = """\
points = "points.csv"
cycle_s = 0.5

[service]
url = "{url}"

[options]
valid_for_s = 30
time_limit_s = 5

[links.rtu]
protocol = "iec104"
host = "127.0.0.1"
port = {port}
"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.iec104", description=__doc__)
    parser.add_argument("--cycles", type=int, default=6, help="How many cycles to run. Default: 6.")
    about = "Where to write site.toml, points.csv and gateway.log. Default: build/gateway."
    parser.add_argument("--folder", type=Path, default=Path("build", "gateway"), help=about)
    args = parser.parse_args()

    args.folder.mkdir(parents=True, exist_ok=True)
    snapshot = village() | {"network_id": "village"}
    write_point_table(args.folder / "points.csv", snapshot, "float", address_of)
    with local_service() as url:
        with Client(url) as client:
            client.put_network("village", snapshot)
        asyncio.run(control(Feeder(snapshot, NOON), url, args.folder, args.cycles))
    print(f"The site file, the point table and the gateway's log are in {args.folder}")


async def control(feeder: Feeder, url: str, folder: Path, cycles: int) -> None:
    print("The village at noon, with a voltage limit of 1.05 pu:")
    show("Without control", feeder, [complex(power) for power in feeder.conditions.available_kw])
    async with iec104_station(feeder) as port:
        (folder / "site.toml").write_text(SITE.format(url=url, port=port), encoding="utf-8")
        with (folder / "gateway.log").open("wb") as log:
            command = "-m", "opfd", "gateway", str(folder / "site.toml")
            gateway = await asyncio.create_subprocess_exec(sys.executable, *command, stderr=log)
        try:
            for cycle in range(1, cycles + 1):
                deadline = time.monotonic() + PATIENCE_S
                while feeder.controlled_cycles < cycle:
                    if gateway.returncode is not None or time.monotonic() > deadline:
                        sys.exit(f"The gateway sends no commands. See {folder / 'gateway.log'}.")
                    await asyncio.sleep(0.01)
                show(f"Cycle {cycle}", feeder, feeder.outputs_kva())
                feeder.move_to(feeder.now + timedelta(seconds=1))
        finally:
            if gateway.returncode is None:
                gateway.terminate()
            await gateway.wait()
    show("Gateway stopped", feeder, feeder.outputs_kva())


def show(when: str, feeder: Feeder, outputs_kva: list[complex]) -> None:
    voltage_pu, power_kw = feeder.state(outputs_kva).highest_voltage_pu, sum(outputs_kva).real
    print(f"  {when:<16} up to {voltage_pu:.3f} pu, with {power_kw:.0f} kW of PV", flush=True)


if __name__ == "__main__":
    main()
