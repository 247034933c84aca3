"""A small snapshot that uses every table, and ways to read and compare it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from opfd.formats.load import load_network
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError

EXAMPLES = Path(__file__).parents[2] / "examples"


def hamlet():
    """A new copy each time."""
    cable = {"r_ohm": 0.08, "x_ohm": 0.016, "b_us": 50, "g_us": 5}
    return {
        "network_id": "Mühle",
        "timestamp": "2026-06-21T14:00:00+02:00",
        "meta": {"Notes": ["a: b", {"quote": 'the "old" mill'}]},
        "buses": [
            {"id": "mv", "vn_kv": 20},
            {"id": "1", "vn_kv": 0.4, "v_min_pu": 0.95, "v_max_pu": 1.05, "x": 3, "y": -4.5},
            {"id": "2", "vn_kv": 0.4, "meta": {"asset": 7}},
            {"id": "Süd", "vn_kv": 0.4},
            {"id": "barn", "vn_kv": 0.4},
        ],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.02, "va_deg": 30, "p_min_kw": -90, "price": 0.25}],
        "lines": [
            {"id": "main", "from_bus": "1", "to_bus": "2", **cable, "i_max_a": 200},
            {"id": "spur", "from_bus": "2", "to_bus": "Süd", **cable},
            {"id": "ring", "from_bus": "Süd", "to_bus": "1", **cable, "open_end": "from"},
        ],
        "transformers": [
            {"id": "station", "hv_bus": "mv", "lv_bus": "1", "sn_kva": 250, "vn_hv_kv": 20.5, "vn_lv_kv": 0.41}
            | {"vk_percent": 5, "vkr_percent": 3, "pfe_kw": 1.5, "i0_percent": 1, "shift_deg": 150}
            | {"tap_side": "hv", "tap_pos": -2, "tap_step_percent": 2.5, "max_loading_percent": 80}
        ],
        "switches": [{"id": "tie", "from_bus": "Süd", "to_bus": "barn", "closed": True}],
        "shunts": [{"id": "bank", "bus": "2", "p_kw": 0.5, "q_kvar": -5}],
        "loads": [
            {"id": "house", "bus": "2", "p_kw": 3, "q_kvar": 1},
            {"id": "17", "bus": "2", "p_kw": 1.5},
            {"id": "pump", "bus": "Süd", "p_kw": 9, "in_service": False},
        ],
        "devices": [
            {"id": "roof", "bus": "Süd", "s_max_kva": 10, "p_max_kw": 8, "pf_min": 0.8},
            {"id": "battery", "bus": "barn", "kind": "storage", "s_max_kva": 5, "q_min_kvar": -2, "q_max_kvar": 7}
            | {"eta": 0.05, "utility": {"kind": "quadratic", "c1": 0.3, "c2": 0.02}},
            {"id": "mill", "bus": "2", "kind": "wind", "s_max_kva": 20}
            | {"utility": {"kind": "alpha_fair", "alpha": 2, "weight": 3, "offset": 0.1}},
        ],
    }


def edited(table, row, **fields):
    snapshot = hamlet()
    snapshot[table][row] |= fields
    return snapshot


def as_body(document):
    return document if isinstance(document, bytes) else json.dumps(document).encode()


def network_of(document, **options):
    return load_network(as_body(document), ReadOptions(**options))


def refusal_of(document, **options):
    with pytest.raises(InputError) as caught:
        network_of(document, **options)
    return caught.value


def assert_same(got, want):
    """Two networks, or two of their parts, are equal in every number."""
    if dataclasses.is_dataclass(want):
        for field in dataclasses.fields(want):
            assert_same(getattr(got, field.name), getattr(want, field.name))
    elif isinstance(want, tuple):
        for one, other in zip(got, want, strict=True):
            assert_same(one, other)
    elif isinstance(want, np.ndarray):
        np.testing.assert_array_equal(got, want, strict=True)
    else:
        assert got == want
