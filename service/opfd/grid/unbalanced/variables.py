"""The variables that a feeder is solved in, and the nodes' voltages as linear forms of them.

Most variables are a node's voltage, in pu of its base. A source takes one node's variable away for each conductor that
it drives, and adds one that is held at 1. Behind a micro-ohm switch or a regulator, the drop over the impedance
replaces a node's voltage: that is the current through it, whose limit is then no steeper than any other. No drop is
ever found as the difference of two nearly equal voltages, so an impedance can be as small as it likes.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.unbalanced.circuit import Circuit, Sparse
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.problem import Fault, InputError
from opfd.wording import quoted

STEEP = 3e4  # a drop whose admittance is this many times its current limit is replaced,
STIFF = 1e8  # as is one whose admittance is this many pu
LONGEST = 8  # terms of a node's voltage, and as many more for each power of ten by which a drop is tighter than that
NOTHING = 1e-12  # of the terms of a sum: what rounding leaves when they cancel
SAME_VOLTAGE = 1e-9

Form = dict[int, complex]


class Variables(NamedTuple):
    to_volts: Sparse  # (nodes, variables)
    origin: Indices  # the node that each variable stands for; those of the sources come last, and have none
    weight: Floats  # the factor on each one's balance that makes it one of pu currents
    of_source: Indices  # by source; −1 for one that is out of service


def choose_variables(feeder: Feeder, circuit: Circuit, drop: Sparse, live: Flags, base_va: float) -> Variables:
    """`drop` is by node. Raises InputError where sources contradict each other."""
    base, count = circuit.base_volts, circuit.earth
    forms, weight = _Forms(count), np.ones(count + len(feeder.source_circuits))
    of_source = _hold_sources(feeder, circuit, forms)
    per_unit = drop @ diags_array(base)
    for row, volts, admittance, longest in _tight_drops(circuit, per_unit, base_va):
        entries = slice(per_unit.indptr[row], per_unit.indptr[row + 1])
        form = dict(zip(per_unit.indices[entries].tolist(), (per_unit.data[entries] / volts).tolist(), strict=True))
        if live[next(iter(form))] and (behind := forms.replace(form, 1 / admittance, longest)) is not None:
            weight[behind] = admittance

    plain = live.copy()
    plain[list(forms.of_node)] = False
    terms = [(node, variable, by) for node, form in forms.of_node.items() for variable, by in form.items()]
    node, variable, by = map(np.array, zip(*terms, strict=True))
    node, variable = np.r_[plain.nonzero()[0], node], np.r_[plain.nonzero()[0], variable]
    used, column = np.unique(variable, return_inverse=True)
    to_volts = csr_array((np.r_[np.ones(plain.sum()), by] * base[node], (node, column)), (count, len(used)), complex)
    return Variables(
        to_volts, used[used < count], weight[used], np.where(of_source < 0, -1, used.searchsorted(of_source))
    )


def _hold_sources(feeder: Feeder, circuit: Circuit, forms: "_Forms") -> Indices:
    """Returns each source's variable. Sources that drive the same nodes share one."""
    base, earth = np.r_[circuit.base_volts, 0.0], circuit.earth
    of_source = np.full(len(feeder.source_circuits), -1)
    for source, node, star, volts in zip(*(column.tolist() for column in circuit.drives), strict=True):
        own = earth + source
        form: Form = {end: sign * base[end] / abs(volts) for end, sign in ((node, 1), (star, -1)) if end != earth}
        shared = own
        if node == star or forms.replace(form, 0.0, np.inf, {own: -volts / abs(volts)}) is None:
            held = forms.in_variables(form) if node != star else {}
            shared = next(iter(held), own)
            if len(held) != 1 or abs(held[shared] - volts / abs(volts)) > SAME_VOLTAGE:
                shared = -1
        if shared < 0 or of_source[source] not in (-1, shared):
            name = feeder.sources.ids[source]
            message = (
                f"The source {quoted(name)} is short-circuited, or holds a conductor that another source holds at "
                "another voltage. Give them the same voltage, or put an impedance between them."
            )
            raise InputError.listing("The grid", [Fault(id=name, message=message)])
        of_source[source] = shared
    return of_source


def _tight_drops(circuit: Circuit, per_unit: Sparse, base_va: float) -> list[tuple[int, float, float, float]]:
    """The tightest first, each with its base volts, its admittance in pu and the terms that it is worth."""
    if not per_unit.nnz:
        return []
    volts = abs(per_unit).max(axis=1).toarray().ravel()
    admittance = abs(circuit.admittance.diagonal()) * volts**2 / base_va
    per_limit = abs(circuit.drop) @ diags_array(1 / circuit.poles.i_max_a)
    steepness = abs(circuit.admittance.diagonal()) * volts * per_limit.max(axis=1).toarray().ravel()
    tightness = np.maximum(steepness / STEEP, admittance / STIFF) * circuit.is_series
    rows = (tightness > 1).nonzero()[0]
    rows = rows[np.argsort(-tightness[rows], kind="stable")]
    longest = LONGEST * (1 + np.log10(tightness[rows]))
    return list(zip(rows.tolist(), volts[rows].tolist(), admittance[rows].tolist(), longest.tolist(), strict=True))


class _Forms:
    """The voltages of the nodes that have lost their own variable, by Gaussian elimination."""

    def __init__(self, node_count: int) -> None:
        self.of_node: dict[int, Form] = {}
        self._node_count = node_count
        self._users: dict[int, set[int]] = defaultdict(set)

    def in_variables(self, of_nodes: Form) -> Form:
        form, size = defaultdict[int, complex](complex), defaultdict[int, float](float)
        for node, by in of_nodes.items():
            for variable, factor in self.of_node.get(node, {node: 1.0}).items():
                form[variable] += by * factor
                size[variable] += abs(by * factor)
        return {variable: by for variable, by in form.items() if abs(by) > NOTHING * size[variable]}

    def replace(self, of_nodes: Form, scale: float, longest: float, more: Form | None = None) -> int | None:
        """Solve `of_nodes + more = scale · x` for the voltage of one node, whose variable becomes x.

        Returns that node, or None if there is no suitable one. In a long chain x takes in the drops before it as well,
        which keeps the forms short.
        """
        form = self.in_variables(of_nodes) | (more or {})
        free = {node: abs(by) for node, by in form.items() if node < self._node_count and node not in self.of_node}
        least = max(0.3 * max(free.values(), default=0.0), 0.01)
        node = min((node for node in free if free[node] >= least), key=lambda one: len(self._users[one]), default=None)
        if node is None:
            return None
        users = self._users[node]
        room = longest - max((len(self.of_node[user]) - 1 for user in users), default=0)
        if len(form) > room:
            form = {variable: by for variable, by in form.items() if variable not in self.of_node}
        if len(form) > room:
            return None
        pivot = form.pop(node)
        solved = {variable: -by / pivot for variable, by in form.items()} | ({node: scale / pivot} if scale else {})
        self.of_node[node] = {node: 1.0}
        for user in (*users, node):
            own = self.of_node[user]
            factor = own.pop(node)
            for variable, by in solved.items():
                own[variable] = own.get(variable, 0.0) + factor * by
                self._users[variable].add(user)
        return node
