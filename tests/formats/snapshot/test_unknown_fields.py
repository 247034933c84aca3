import pytest

from opfd.formats.snapshot.measurements import apply_measurements
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.problem import InputError
from tests.support.snapshots import as_body, edited, hamlet, refusal_of

IN_A_SNAPSHOT = [
    ("lines", "r_ohm_per_km", "'r_ohm'? That is in Ω, for the whole line: multiply by the line's length."),
    ("lines", "X_Ohm_km", "'x_ohm'? That is in Ω, for the whole line"),
    ("lines", "c_nf_per_km", "'b_us'? That is in µS, for the whole line: multiply by 2π f / 1,000, and multiply by"),
    ("lines", "length_km", "for its whole length"),
    ("lines", "max_i_ka", "'i_max_a'? That is in A: multiply by 1,000."),
    ("lines", "r_pu", "'r_ohm'? That is in Ω."),
    ("loads", "p_mw", "'p_kw'? That is in kW: multiply by 1,000."),
    ("loads", "q_var", "'q_kvar'? That is in kvar: divide by 1,000."),
    ("loads", "p", "'p_kw'? That is in kW."),
    ("buses", "vn_v", "'vn_kv'? That is in kV: divide by 1,000."),
    ("buses", "max_vm_pu", "'v_max_pu'? Data"),
    ("buses", "v_max_kv", "'v_max_pu'? That is in pu."),
    ("buses", "vm_pu", "Did you mean 'measured_vm_pu'?"),
    ("loads", "measured_p_mw", "'measured_p_kw'? That is in kW: multiply by 1,000."),
    ("lines", "p_kw", "'measured_p_from_kw' or 'measured_p_to_kw', in kW"),
    ("lines", "zzz", "i_max_a, open_end"),
    ("sources", "va_rad", "'va_deg'? That is in deg: multiply by 180 / π."),
    ("sources", "p_kw", "Did you mean 'measured_p_kw'?"),
    ("transformers", "sn_mva", "'sn_kva'? That is in kVA: multiply by 1,000."),
    ("devices", "sn_mva", "'s_max_kva'? That is in kVA: multiply by 1,000."),
    ("devices", "min_p_mw", "'p_min_kw'? That is in kW: multiply by 1,000."),
    (
        "devices",
        "p_kw",
        "'measured_p_kw'? That is what it delivers; the power that a device has available is 'p_max_kw'",
    ),
    ("devices", "p_mx_kw", "'p_max_kw'? Data"),
]
IN_A_POST = [
    ("buses", "vm_pu", "Did you mean 'measured_vm_pu'?"),
    ("buses", "voltage_v", "'measured_v_kv'? That is in kV: divide by 1,000."),
    ("devices", "p_kw", "'measured_p_kw'? That is what it delivers; the power that a device has available"),
    ("devices", "q_mvar", "'measured_q_kvar'? That is in kvar: multiply by 1,000."),
    ("lines", "i_a", "'measured_i_from_a' or 'measured_i_to_a', in A"),
    ("lines", "i_from_ka", "'measured_i_from_a'? That is in A: multiply by 1,000."),
    ("transformers", "loading_percent", "no such measured value"),
    ("transformers", "tap_max", "'tap_max'. To change a value that a reading has no field for"),
    ("sources", "measured_vm_pu", "Did you mean 'vm_pu'?"),
    ("shunts", "measured_p_kw", "Did you mean 'p_kw'?"),
]


@pytest.mark.parametrize(("table", "key", "words"), IN_A_SNAPSHOT, ids=[case[1] for case in IN_A_SNAPSHOT])
def test_advice_keeps_the_unit_and_the_meaning(table, key, words):
    (fault,) = refusal_of(edited(table, 0, **{key: 1})).faults
    assert words in fault.message


@pytest.mark.parametrize(("table", "key", "words"), IN_A_POST, ids=[case[1] for case in IN_A_POST])
def test_likewise_in_a_post(table, key, words):
    post = {"timestamp": "2026-06-21", table: [{"id": hamlet()[table][0]["id"], key: 1}]}
    with pytest.raises(InputError) as caught:
        apply_measurements(read_snapshot(as_body(hamlet())), as_body(post))
    assert words in caught.value.faults[0].message


def test_a_batch_that_is_posted_to_one_network_is_told_its_route():
    with pytest.raises(InputError, match="Send a batch of posts to /v1/measurements"):
        apply_measurements(read_snapshot(as_body(hamlet())), as_body({"posts": []}))


@pytest.mark.parametrize("key", ["", "_", "km", "_km", "per_km", "measured_", "_per_km", "a" * 9999])
def test_a_key_of_any_shape_gets_an_answer(key):
    assert "There is no field" in refusal_of(edited("lines", 0, **{key: 1})).faults[0].message
