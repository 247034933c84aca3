"""Formats the estimate of a grid's state as text: its loads, its voltages and loadings, and their deviations."""

from collections.abc import Iterator

from opfd.schemas.result import BusResult, LineResult, NodeResult, Result, TransformerResult


def state_totals(result: Result) -> Iterator[str]:
    """Yield the summary lines for `goal=state`."""
    voltages, branches = _voltages(result), _loadings(result)
    if result.loads:
        yield f"{_total_load(result)}. Add --csv loads to list each load."
    if voltages:
        low, high = (_voltage(*extreme(voltages, key=lambda one: one[0])) for extreme in (min, max))
        yield f"Voltages are {low} to {high} pu."
    if branches:
        percent, branch = max(branches, key=lambda one: one[0])
        deviation = _plus_minus(branch.loading_std_percent, ",.1f")
        yield f"The highest loading is {percent:,.1f}{deviation}%, at {branch.id}."
    if any(row.vm_std_pu for _, row in voltages) or any(row.loading_std_percent for _, row in branches):
        yield "Each ± is one standard deviation."


def estimate_totals(result: Result, confidence_percent: float) -> Iterator[str]:
    """Yield the lines on the estimate that setpoints or envelopes are based on, if there is one."""
    if result.loads is None:
        return
    largest = max((row.vm_std_pu or 0.0 for _, row in _voltages(result)), default=0.0)
    deviation = f" The largest standard deviation of a voltage is {largest:.4f} pu." if largest else ""
    yield f"{_total_load(result)}."
    yield f"These are expected values.{deviation}"
    yield f"The margins aim to keep each limit with a confidence of {confidence_percent:g}%."


def _total_load(result: Result) -> str:
    loads = result.loads or []
    p, q = sum(one.p_kw for one in loads), sum(one.q_kvar for one in loads)
    generated = -sum(min(one.p_kw, 0.0) for one in loads)
    net = f", net of {generated:,.1f} kW of generation" if round(generated, 1) else ""
    is_estimated = any(one.p_std_kw or one.q_std_kvar for one in loads)
    return f"The {'estimated ' * is_estimated}load is {p:z,.1f} kW and {q:z,.1f} kvar in total{net}"


def _voltages(result: Result) -> list[tuple[float, BusResult | NodeResult]]:
    rows: list[BusResult | NodeResult] = [*(result.nodes or result.buses or [])]
    return [(row.vm_pu, row) for row in rows if row.vm_pu is not None]


def _loadings(result: Result) -> list[tuple[float, LineResult | TransformerResult]]:
    rows: list[LineResult | TransformerResult] = [*(result.lines or []), *(result.transformers or [])]
    return [(row.loading_percent, row) for row in rows if row.loading_percent is not None]


def _voltage(vm_pu: float, row: BusResult | NodeResult) -> str:
    return f"{vm_pu:.3f}{_plus_minus(row.vm_std_pu, '.4f')}"


def _plus_minus(deviation: float | None, spec: str) -> str:
    return f" ± {deviation:{spec}}" if deviation else ""
