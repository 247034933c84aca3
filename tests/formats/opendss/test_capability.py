"""What a script says that an inverter cannot do, its setpoint does not ask of it."""

import numpy as np
import pytest

from opfd import pipeline
from opfd.formats.load import convert
from opfd.schemas.options import Options
from tests.support.opendss_engine import complexes, run
from tests.support.solving import warm_up, warnings_of

SCRIPT = """New Circuit.lane basekv=0.4 pu=1.04
New Line.cable bus1=sourcebus bus2=house r1=0.6 x1=0.6 r0=0.6 x0=0.6 length=1
New Load.house bus1=house kv=0.4 kw=1 pf=1
New PVSystem.roof bus1=house kv=0.4 kva=30 pmpp=30 %cutin=1 %cutout=1
"""


def solved(script, **options):
    warm_up()
    return pipeline.solve(script.encode(), Options(**options)).result


@pytest.mark.parametrize(
    ("typed", "band", "has_vars"),
    [
        ("", (0.9, 1.05), True),
        ("kvarmax=12 %pminkvarmax=100", (0.9, 1.05), True),
        ("%pminnovars=60", (0.9, 1.05), False),
        ("irradiance=0 varfollowinverter=yes", (1.045, 1.1), False),
    ],
)
def test_the_engines_inverter_gives_the_q_of_its_setpoint(typed, band, has_vars):
    script = f"{SCRIPT}~ {typed}"
    result = solved(script, v_min_pu=band[0], v_max_pu=band[1])
    [point] = result["setpoints"]
    engine = run(f"{script}\nEdit PVSystem.roof %pmpp={point['p_kw'] / 0.3!r} kvar={point['q_kvar']!r}")
    engine.ActiveCircuit.SetActiveElement("pvsystem.roof")
    given = -np.sum(complexes(engine.ActiveCircuit.ActiveCktElement.Powers))
    assert given == pytest.approx(complex(point["p_kw"], point["q_kvar"]), abs=1e-3)
    assert (abs(point["q_kvar"]) > 0.1, "no_vars" in warnings_of(result)) == (has_vars, "novars" in typed)


def test_a_line_that_is_open_at_both_ends_is_stored_as_out_of_service():
    tie = "New Line.tie bus1=sourcebus bus2=house length=1\nOpen Line.tie 1\nOpen Line.tie 2"
    line = convert((SCRIPT + tie).encode(), Options())[0]["lines"][1]
    assert (line["in_service"], {"open_end", "from_open", "to_open"} & set(line)) == (False, set())
