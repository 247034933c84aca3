"""The variables that a feeder is solved in, and the nodes' voltages as linear forms of them.

Most variables are a node's voltage, in pu of its base. A source removes one node's variable for each conductor that it
drives, and adds one variable that is held at 1.

Behind a micro-ohm switch or a regulator, the current through the small impedance replaces a node's voltage as the
variable. The limit on that current is then no steeper than any other. No drop is ever computed as the difference of two
nearly equal voltages, so an impedance can be arbitrarily small and needs no padding.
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

# A drop is *tight* if it is too small to be computed from a difference of voltages, and then gets a variable of its
# own. That is so if its admittance is more than STEEP times its current limit, which is a drop of about 3·10⁻⁵ pu at
# that limit, or more than STIFF pu, which is a drop of 10⁻⁸ pu at the base power.
STEEP = 3e4
STIFF = 1e8
# The most terms that the form of a node's voltage may have, which keeps the matrices sparse. A drop is allowed as many
# again for each power of ten by which it is tighter than the thresholds above.
MOST_TERMS = 8
CANCELLED = 1e-12  # a sum below this share of its terms is only rounding, and counts as zero
SAME_VOLTAGE = 1e-9  # two sources on one conductor agree if their voltages differ by less than this share
# A pivot of the elimination must be at least this share of the largest coefficient, and at least this large.
PIVOT_SHARE, LEAST_PIVOT = 0.3, 0.01

Form = dict[int, complex]


class Variables(NamedTuple):
    """The variables of a feeder, and the matrix that turns them into the voltages of the nodes."""

    to_volts: Sparse  # (nodes, variables)
    origin: Indices  # the node that each variable stands for; those of the sources come last, and have none
    weight: Floats  # the factor that turns each variable's balance into a balance of currents in pu
    of_source: Indices  # by source; −1 for one that is out of service


def choose_variables(feeder: Feeder, circuit: Circuit, drop: Sparse, live: Flags, base_va: float) -> Variables:
    """Choose the feeder's variables. `drop` is by node. Raises InputError where sources contradict each other."""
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
    """Eliminate the voltages that the sources fix, and return each source's variable.

    Sources that drive the same nodes share one variable.
    """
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
    """List the tight drops, tightest first, as (row, base volts, admittance in pu, most terms allowed)."""
    if not per_unit.nnz:
        return []
    volts = abs(per_unit).max(axis=1).toarray().ravel()
    admittance = abs(circuit.admittance.diagonal()) * volts**2 / base_va
    per_limit = abs(circuit.drop) @ diags_array(1 / circuit.poles.i_max_a)
    steepness = abs(circuit.admittance.diagonal()) * volts * per_limit.max(axis=1).toarray().ravel()
    tightness = np.maximum(steepness / STEEP, admittance / STIFF) * circuit.is_series
    rows = (tightness > 1).nonzero()[0]
    rows = rows[np.argsort(-tightness[rows], kind="stable")]
    longest = MOST_TERMS * (1 + np.log10(tightness[rows]))
    return list(zip(rows.tolist(), volts[rows].tolist(), admittance[rows].tolist(), longest.tolist(), strict=True))


class _Forms:
    """The voltages of the eliminated nodes, as linear forms of the variables. It is built by Gaussian elimination."""

    def __init__(self, node_count: int) -> None:
        self.of_node: dict[int, Form] = {}
        self._node_count = node_count
        self._users: dict[int, set[int]] = defaultdict(set)

    def in_variables(self, of_nodes: Form) -> Form:
        """Rewrite a linear form of the nodes' voltages as a form of the variables."""
        form, size = defaultdict[int, complex](complex), defaultdict[int, float](float)
        for node, by in of_nodes.items():
            for variable, factor in self.of_node.get(node, {node: 1.0}).items():
                form[variable] += by * factor
                size[variable] += abs(by * factor)
        return {variable: by for variable, by in form.items() if abs(by) > CANCELLED * size[variable]}

    def replace(self, of_nodes: Form, scale: float, longest: float, more: Form | None = None) -> int | None:
        """Solve `of_nodes + more = scale · x` for the voltage of one node, whose variable becomes x.

        Returns that node, or None if there is no suitable one. In a long chain x also includes the drops before it,
        which keeps the forms short.
        """
        form = self.in_variables(of_nodes) | (more or {})
        free = {node: abs(by) for node, by in form.items() if node < self._node_count and node not in self.of_node}
        least = max(PIVOT_SHARE * max(free.values(), default=0.0), LEAST_PIVOT)
        node = min((node for node in free if free[node] >= least), key=lambda one: len(self._users[one]), default=None)
        if node is None:
            return None
        users = self._users[node]
        spare_terms = longest - max((len(self.of_node[user]) - 1 for user in users), default=0)
        if len(form) > spare_terms:
            form = {variable: by for variable, by in form.items() if variable not in self.of_node}
        if len(form) > spare_terms:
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
