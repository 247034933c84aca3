"""DSS C-API as the judge of opfd's reader. It runs only scripts that the tests themselves have written."""

import numpy as np
from dss import DSS

from opfd.grid.unbalanced.feeder import Transformer
from opfd.grid.unbalanced.primitives import limb_primitives

DSS.AllowEditor = DSS.AllowChangeDir = DSS.AllowForms = False
PASSIVE = ("line.", "transformer.", "capacitor.", "reactor.", "fault.", "vsource.")


def complexes(flat):
    return np.asarray(flat, float).view(complex)


def run(script):
    """An engine after this script and one power flow without controls. It is a new one, since some settings outlive
    Clear."""
    engine = DSS.NewContext()
    solve = "solve mode=snap controlmode=off tolerance=1e-10 maxiterations=500 maxcontroliter=200"
    for line in ("set defaultbasefrequency=60", *script.splitlines(), solve):
        engine.Text.Command = line
    return engine


def by_node(terminals, matrix):
    """A matrix over terminals, each (bus, node), as {(terminal, terminal): S}. The earth is left out."""
    entries = {}
    for first, row in zip(terminals, matrix, strict=True):
        for second, value in zip(terminals, row, strict=True):
            if first[1] and second[1]:
                entries[first, second] = entries.get((first, second), 0) + value
    return entries


def engine_terminals(element):
    buses = [name.partition(".")[0].lower() for name in element.BusNames]
    return [(buses[k // element.NumConductors], int(node)) for k, node in enumerate(element.NodeOrder)]


def engine_matrices(circuit):
    """By id, of every source and every passive element."""
    matrices = {}
    for name in circuit.AllElementNames:
        if name.lower().startswith(PASSIVE):
            circuit.SetActiveElement(name)
            if (element := circuit.ActiveCktElement).Enabled:
                terminals = engine_terminals(element)
                matrices[name.lower()] = by_node(terminals, complexes(element.Yprim).reshape(len(terminals), -1).T)
    return matrices


def _pi(ends, impedance, shunt=None):
    series = np.linalg.inv(impedance)
    own = series + (0 if shunt is None else shunt / 2)
    matrix = np.block([[own, -series], [-series, own]])
    terminals = [(bus, node) for bus, nodes, _ in ends for node in nodes]
    loose = [side * len(series) + k for side, end in enumerate(ends) for k in end[2]]
    if loose:
        matrix = matrix - matrix[:, loose] @ np.linalg.pinv(matrix[np.ix_(loose, loose)]) @ matrix[loose]
    return terminals, matrix


def _limbs(transformer: Transformer):
    limb = sum(part.matrix()[0] for part in limb_primitives([transformer]))
    count = len(transformer.windings[0].coils)
    terminals = [(one.bus, node) for k in range(count) for one in transformer.windings for node in one.coils[k]]
    return terminals, np.kron(np.eye(count), limb)


def feeder_matrices(feeder):
    """Likewise. A winding's earthing counts to its transformer."""
    parts = [(line.id, *_pi(line.ends, line.impedance, line.shunt)) for line in feeder.lines if line.in_service]
    parts += [(one.id, *_limbs(one)) for one in feeder.transformers if one.in_service]
    for name, on, source in zip(feeder.sources.ids, feeder.sources.in_service, feeder.source_circuits, strict=True):
        star = source.star or (source.bus, (0,) * len(source.nodes), ())
        parts += [(name, *_pi(((source.bus, source.nodes, ()), star), source.impedance))] if on else []
    matrices = {}
    for name, terminals, matrix in parts:
        entries = matrices.setdefault(".".join(name.split(".")[:2]) if name[:-1].endswith(".neutral") else name, {})
        for key, value in by_node([(feeder.buses[bus].id, node) for bus, node in terminals], matrix).items():
            entries[key] = entries.get(key, 0) + value
    return matrices


def epri_matrices(answer):
    """Return the same of an answer of EPRI's engine."""
    return {
        name: by_node([*map(tuple, one["terminals"])], complexes(one["matrix"]).reshape(len(one["terminals"]), -1).T)
        for name, one in answer["elements"].items()
        if name.startswith(PASSIVE)
    }


def matrix_errors(feeder, matrices):
    """By id, the worst entry's error over the largest entry. A line's shunt is too small for that, so row sums count
    by themselves as well."""
    ours, errors = feeder_matrices(feeder), {}
    for name, theirs in matrices.items():
        mine = ours.get(name, {})
        keys = list(theirs.keys() | mine.keys())
        a, b = (np.array([side.get(key, 0) for key in keys] + [0j]) for side in (mine, theirs))
        errors[name] = abs(a - b).max() / max(abs(b).max(), 1e-5)
        if name.startswith("line."):
            errors[name] = max(errors[name], abs((a - b).sum()) / (abs(b.sum()) + 1e-7 * abs(b).max() + 1e-5))
    return errors
