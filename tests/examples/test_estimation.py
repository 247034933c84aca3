import json

import numpy as np
import pytest

import opfd
from examples.estimation.day import DAYLIGHT, MARGINS, Run, play
from examples.estimation.feeder import power_flow, read_meters
from examples.estimation.plot import plot
from examples.estimation.reality import CYCLE_H, real_day
from examples.estimation.village import GROUP_STD, GROUPS, OWN_STD, VILLAGE, profiles_at
from tests.support.opendss_replay import Replay
from tests.support.snapshots import EXAMPLES

SEED, NOON = 1, 12 * 60
STREET = json.loads((EXAMPLES / "street-estimate.json").read_bytes())


@pytest.fixture(scope="module")
def runs(service):
    """Every twelfth cycle of the day. Each is still judged one minute after its readings."""
    return {run: list(play(service.url, run, SEED, DAYLIGHT[::12])) for run in (Run.PROFILES, Run.ESTIMATION)}


def test_estimation_keeps_the_real_grid_within_limits_that_bind_for_hours(runs):
    samples = runs[Run.ESTIMATION]
    assert np.mean([s.binds for s in samples]) > 0.4
    assert np.mean([s.over_a_limit for s in samples]) <= 0.05
    assert max(s.excess_pu for s in samples) <= 0.003
    assert sum(s.delivered_kw for s in samples) > 0.97 * sum(s.delivered_kw for s in runs[Run.PROFILES])


def test_the_profiles_alone_do_not(runs):
    assert np.mean([s.over_a_limit for s in runs[Run.PROFILES]]) > 0.05
    assert max(s.excess_pu for s in runs[Run.PROFILES]) > 0.003


def test_the_day_is_plotted(runs, tmp_path):
    plot(runs, tmp_path / "day.png")
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


def test_the_stated_deviations_and_drift_are_about_those_of_the_real_loads():
    daytime = DAYLIGHT[1:-1]
    real = np.array([[day[n].loads_kva.real for n in daytime] for day in map(real_day, range(5))])
    factors = real / [profiles_at(n * CYCLE_H).loads_kva.real for n in daytime]
    for group in GROUP_STD:
        own = factors[:, :, np.equal(GROUPS, group)]
        assert own.std() == pytest.approx(np.hypot(GROUP_STD[group], OWN_STD[group]), rel=0.15)
        assert 100 * np.diff(np.log(own), axis=1).std() == pytest.approx(MARGINS["drift_percent"], rel=0.15)


def test_opendss_finds_the_same_real_grid():
    real = real_day(SEED)[NOON]
    script = [(EXAMPLES / "four-wire.dss").read_text(), f"Edit Vsource.source pu={real.source_pu}"]
    for load, kva in zip(VILLAGE["loads"], real.loads_kva, strict=True):
        if load["group"] == "roofs":
            nodes = f"{load['bus']}.{'abc'.index(load['phases']) + 1}.4"
            script.append(f"New Load.{load['id']} bus1={nodes} phases=1 kV=0.23094 vminpu=0.8 vmaxpu=1.3")
        script.append(f"Edit Load.{load['id']} kW={kva.real} kvar={kva.imag}")
    replay, ours = Replay("\n".join(script), (0.9, 1.1)), power_flow(real, real.available_kw * (1 - 0.3j))
    theirs = replay.flow({f"pvsystem.{one.id}": (one.p_kw, one.q_kvar) for one in ours.setpoints})
    assert replay.worst_difference(ours.model_dump(), theirs)[0] < 1e-4

    replay.circuit.SetActiveElement("line.mill-1")
    by_phase = replay.circuit.ActiveCktElement.Powers[0:6:2]
    meters = [read_meters(ours, np.random.default_rng(seed))["lines"][1] for seed in range(100)]
    assert np.mean([one["measured_p_from_kw"] for one in meters], axis=0) == pytest.approx(by_phase, abs=0.1)


def real_street_at(setpoints):
    """Return the power flow at the real loads, which the example keeps in its `meta`."""
    real_kw = STREET["meta"]["real_p_kw"]
    street = without_meters(STREET)
    street["sources"][0]["vm_pu"] = STREET["meta"]["real_vm_pu"]
    for load in street["loads"]:
        load |= {"p_kw": real_kw[load["id"]], "q_kvar": load.get("q_kvar", 0) * real_kw[load["id"]] / load["p_kw"]}
    for device, point in zip(street["devices"], setpoints, strict=True):
        device |= {"measured_p_kw": point.p_kw, "measured_q_kvar": point.q_kvar}
    return opfd.solve(street, goal="state")


def without_meters(snapshot):
    def kept(row):
        return {field: value for field, value in row.items() if not field.startswith("measured_")}

    return {name: list(map(kept, rows)) for name, rows in snapshot.items() if isinstance(rows, list)}


def test_the_real_street_breaks_a_limit_on_its_profiles_and_keeps_it_on_the_estimate():
    on_profiles, on_estimate = opfd.solve(without_meters(STREET), confidence_percent=50), opfd.solve(STREET)
    assert (on_profiles.status, on_estimate.status, on_estimate.warnings) == ("optimal", "optimal", [])
    assert real_street_at(on_profiles.setpoints).violations[0].value == pytest.approx(1.061, abs=1e-3)
    assert real_street_at(on_estimate.setpoints).within_limits
