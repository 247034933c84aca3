"""The limits of buses and branches that the returned numbers reach or break, their prices, and whose they are."""

from collections.abc import Iterator

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.report.balanced.state import State
from opfd.report.findings import Owner, Priced, Reached
from opfd.report.kernels import limits as kinds
from opfd.report.limits import VOLTAGES
from opfd.solver.problem import FROM, TO, Prices


def grid_limits(network: Network, grid: PerUnit, state: State, reach: float) -> list[Reached]:
    branches = network.branches
    of_grid = kinds.grid_limits(
        state.vm,
        state.va_deg,
        grid.bus_band,
        network.buses.vn_kv,
        branches.ends,
        branches.in_service,
        state.flow,
        branches.limit,
        grid.problem.limits_current,
        branches.angle_limit,
        reach,
    )
    reached: list[Reached] = of_grid.tolist()
    return reached


def priced_limits(grid: PerUnit, prices: Prices, reached: list[Reached]) -> Iterator[Priced]:
    """Of a balanced grid's buses and branches."""
    base, topology, seen = grid.base_kva, grid.topology, set[tuple[int, int]]()
    for limit in reached:
        kind, row, _, bound, _, _ = limit
        if kind in VOLTAGES:
            side = (topology.node.item(row), kind - kinds.V_MIN)
            if side not in seen:  # the buses of a node share one price
                seen.add(side)
                yield limit, prices.band.item(side) * base, base
            continue
        branch = int(topology.solved.searchsorted(row))
        if branch == len(topology.solved) or topology.solved[branch] != row:
            continue
        if kind in (kinds.ANGLE_MIN, kinds.ANGLE_MAX):
            yield limit, prices.angle.item(branch, kind - kinds.ANGLE_MIN) * base / kinds.RADIAN, base
        else:
            yield limit, (prices.flow.item(branch, FROM) + prices.flow.item(branch, TO)) * base / bound, base


def element(network: Network, table: str, row: int) -> Owner:
    """`table` is "buses", or "branches" for both lines and transformers."""
    if table == "branches":
        table = "transformers" if network.branches.is_transformer[row] else "lines"
        return {"table": table, "id": network.branches.ids[row]}
    if row < len(network.buses.ids):
        return {"table": table, "id": network.buses.ids[row]}
    return element(network, "branches", int((network.branches.ends == row).any(axis=1).argmax()))  # an inner point
