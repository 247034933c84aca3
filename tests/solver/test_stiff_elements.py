"""Impedances that are next to zero give the answer of an ideal connection."""

import pytest

import opfd
from tests.support.stiff import PLACES, station

SCRIPT = """
New Circuit.town basekv=132 bus1=grid {source}
New Linecode.bar r1=0.02 x1=0.1 r0=0.06 x0=0.3 units=km
New Line.bay bus1=grid bus2=bay {bay}
New Transformer.main buses=[bay mv] conns=[delta wye] kvs=[132 11] kvas=[20000 20000] xhl=10
New Load.lights bus1=mv.2 phases=1 kv=6.35 kw={kw} pf=1
Set voltagebases=[132 11]
CalcVoltageBases
"""


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("unbalanced", [False, True])
@pytest.mark.parametrize(("kv", "load_kw", "pv_kva"), [(0.4, 500, 3000), (400, 500, 3000), (400, 1, 0), (20, 0, 0)])
def test_the_answer_is_that_of_an_ideal_connection(place, unbalanced, kv, load_kw, pv_kva):
    ideal = opfd.solve(station(place, 0, kv, load_kw, pv_kva, unbalanced=unbalanced))
    for ohm in (1e-9, 1e-14, 1e-22, 1e-99):
        result = opfd.solve(station(place, ohm, kv, load_kw, pv_kva, unbalanced=unbalanced))
        assert result.status == "optimal", ohm
        assert result.sources[0].p_kw == pytest.approx(ideal.sources[0].p_kw, rel=5e-4, abs=1e-5)
        assert result.buses[-1].vm_pu == pytest.approx(ideal.buses[-1].vm_pu, abs=1e-5)


@pytest.mark.parametrize("ohm", [1e-7, 1e-14, 1e-22])
def test_the_currents_in_a_ring_divide_by_their_impedances(ohm):
    result = opfd.solve(station("ring", ohm, load_kw=1, pv_kva=0))
    total = result.transformers[0].i_hv_a
    assert [line.i_from_a / total for line in result.lines[1:]] == pytest.approx([5 / 6, 1 / 6, 1 / 6])


def test_the_limit_of_such_a_line_binds():
    grid = station("chain", 1e-15)
    grid["lines"][100]["i_max_a"] = 5
    result = opfd.solve(grid)
    assert (result.status, [one.id for one in result.binding]) == ("optimal", ["link 99"])
    assert result.transformers[0].i_hv_a == pytest.approx(5, rel=1e-5)


@pytest.mark.parametrize(
    "source", ["", "mvasc3=1e10 mvasc1=1e10", "mvasc3=1e15 mvasc1=1e15", "z1=[0 1e-12] z0=[0 1e-12]"]
)
@pytest.mark.parametrize("bay", ["linecode=bar length=1 units=mm", "switch=yes r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0"])
@pytest.mark.parametrize("kw", [0, 0.2])
def test_a_script_with_an_infinite_source_or_a_short_busbar_solves(source, bay, kw):
    result = opfd.solve(SCRIPT.format(source=source, bay=bay, kw=kw).encode())
    assert (result.status, result.sources[0].p_kw) == ("optimal", pytest.approx(kw, abs=1e-5))


def test_a_grid_without_load_is_not_said_to_be_overloaded():
    grid = station("busbar", 0, load_kw=0, pv_kva=3e6)
    grid["devices"][0]["p_min_kw"] = 3e6
    messages = {one.code: one.message for one in opfd.solve(grid).warnings}
    assert "The grid has no load" in messages["no_power_flow"]
