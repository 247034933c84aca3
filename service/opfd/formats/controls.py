"""What the options ask of a grid in any format, beyond how it is read."""

import numpy as np

from opfd.grid.details import Demand
from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.result import Notice

_WHY_NO_TAPS = {
    "snapshot": "no transformer in service has tap_min, a higher tap_max and tap_step_percent",
    "matpower": "a MATPOWER case gives no range for any tap. Convert it to a snapshot, and add the ranges",
    "pandapower": "no transformer in service has a tap changer with tap_min and a higher tap_max",
    "opendss": "no transformer in service has a RegControl that is enabled",
}


def tap_warnings(network: Network | Feeder, options: ReadOptions) -> list[Notice]:
    if options.taps != "optimised" or network.tap_changers:
        return []
    return [Notice(code="ignored_option", message=f"taps=optimised has no effect: {_WHY_NO_TAPS[network.format]}.")]


def needs_loads(options: ReadOptions | None) -> bool:
    return isinstance(options, Options) and options.load_margin_percent > 0


def joined(demands: list[Demand]) -> Demand:
    ids, *columns = zip(*demands, strict=True)
    return Demand([name for some in ids for name in some], *map(np.concatenate, columns))
