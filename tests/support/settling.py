"""Lets inverters settle on their exact curves in an independent power flow. Nothing here is opfd's."""

import numpy as np

from tests.support.curved_grids import output_of

SETTLED = 1e-6  # of a rating: the most that an output may still want to move
# The damping, the number of earlier rounds that Anderson's method mixes in, and the most rounds, of each attempt.
ATTEMPTS = ((0.3, 6, 40), (0.05, 0, 600))


def settle(devices, setpoints, voltages_at):
    """Return the outputs at which the devices come to rest with `setpoints` as their caps, or None if they do not.

    `devices` are the snapshot's rows of those that act by themselves. `voltages_at` runs a power flow for all outputs
    and returns the voltage that each of those devices senses, or None. Its last call is for the outputs returned.
    """
    names, ratings = [one["id"] for one in devices], np.array([one["s_max_kva"] for one in devices])[:, None]
    for damping, memory, rounds in ATTEMPTS:
        shares, tried, moves = np.array([setpoints[name] for name in names]).reshape(-1, 2) / ratings, [], []
        for _ in range(rounds):
            outputs = setpoints | dict(zip(names, map(tuple, (shares * ratings).tolist()), strict=True))
            if (voltages := voltages_at(outputs)) is None:
                break
            wanted = [output_of(one, vm, *setpoints[one["id"]]) for one, vm in zip(devices, voltages, strict=True)]
            move = np.reshape(wanted, (-1, 2)) / ratings - shares
            if abs(move).max(initial=0) <= SETTLED:
                return outputs
            tried, moves = [*tried, shares.ravel()][-memory - 1 :], [*moves, move.ravel()][-memory - 1 :]
            shares = _next_shares(np.array(tried), np.array(moves), damping).reshape(-1, 2)
    return None


def _next_shares(tried, moves, damping):
    """Return a damped step from the mixture of the last rounds that has the smallest move."""
    weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
    stepped = tried + damping * moves
    return stepped[-1] - weights @ np.diff(stepped, axis=0)
