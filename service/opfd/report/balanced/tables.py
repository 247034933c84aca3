"""The tables of a balanced grid's buses and branches."""

from itertools import compress

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.report.balanced.state import State
from opfd.report.element_rows import TRANSFORMER_COLUMNS, Table, cells
from opfd.report.kernels.flows import branch_columns
from opfd.solver.problem import P, Q


def bus_table(network: Network, state: State, price: Floats) -> Table:
    rows = zip(network.buses.ids, *cells((state.vm, state.va_deg, price[:, P], price[:, Q])), strict=False)
    return [{"id": name, "vm_pu": vm, "va_deg": va, "price_p": p, "price_q": q} for name, vm, va, p, q in rows]


def branch_tables(network: Network, state: State) -> tuple[Table, Table]:
    """The lines, and the transformers."""
    branches, kv = network.branches, network.buses.vn_kv
    columns = cells(branch_columns(state.power, state.current, state.flow, branches.rating, branches.ends, kv))
    lines = [
        {
            "id": name,
            "p_from_kw": p_from,
            "q_from_kvar": q_from,
            "p_to_kw": p_to,
            "q_to_kvar": q_to,
            "i_from_a": i_from,
            "i_to_a": i_to,
            "loading_percent": percent,
            "loss_kw": loss,
        }
        for name, p_from, q_from, p_to, q_to, i_from, i_to, percent, loss in compress(
            zip(branches.ids, *columns, strict=True), (~branches.is_transformer).tolist()
        )
    ]
    rows = (
        (branches.ids[k], *[column[k] for column in columns]) for k in branches.is_transformer.nonzero()[0].tolist()
    )
    return lines, [dict(zip(TRANSFORMER_COLUMNS, row, strict=True)) for row in rows]
