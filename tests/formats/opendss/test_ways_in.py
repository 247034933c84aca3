"""A feeder and its options through the routes, the client, the library and the command; and the answers' worth."""

import json

import pytest

import opfd
from opfd.cli import main
from opfd.client import Client
from opfd.formats.load import load_network
from opfd.schemas.options import Options, ReadOptions
from tests.support import pandapower_nets
from tests.support.matpower_cases import THREE_BUSES, changed
from tests.support.opendss_feeders import random_feeder
from tests.support.opendss_scripts import CABLES, HEAD, HOUSES, LANE, read, refusal, zipped
from tests.support.opendss_verdicts import judge, solved
from tests.support.verdicts import FAULTS

FILES = {"master.dss": HEAD + "Redirect parts.dss", "parts.dss": CABLES + HOUSES, "other.dss": HEAD}
OPTIONS = {"master": "master.dss", "taps": "held", "v_max_pu": 1.04}
REGULATED = """New Circuit.x basekv=11 pu=0.95 bus1=a
New Transformer.t buses=[a b] kvs=[11 11] xhl=0.1 %loadloss=0.01
New RegControl.r transformer=t winding=2 vreg=120 band=1 ptratio=52.92
New Load.l bus1=b kv=11 kw=100"""


def test_every_way_in_gives_the_same_setpoints(tmp_path, http, network_id, capsys):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    want = opfd.solve(tmp_path / "master.dss", v_max_pu=1.04).setpoints[0].p_kw
    assert want < opfd.solve(tmp_path / "master.dss").setpoints[0].p_kw - 1
    assert main(["solve", str(tmp_path), "--master=master.dss", "--taps=held", "--v-max-pu=1.04", "--json"]) == 0
    got = [json.loads(capsys.readouterr().out)["setpoints"][0]["p_kw"]]
    with Client(str(http.base_url)) as client:
        assert client.validate(zipped(FILES), **OPTIONS).format == "opendss"
        client.put_network(network_id, tmp_path, **OPTIONS)
        results = [
            client.solve(tmp_path, **OPTIONS),
            client.wait_for_job(client.submit_job(zipped(FILES), **OPTIONS).id),
            client.post_measurements(network_id, {"timestamp": "2026-06-21T12:00:00Z"}),
        ]
    assert got + [result.setpoints[0].p_kw for result in results] == pytest.approx([want] * 4, rel=1e-4)


def test_a_refusal_over_http_has_the_file(http):
    reply = http.post("/v1/solve", content=zipped({"Lane.dss": LANE + "Reduce"}))
    assert (reply.status_code, reply.json()["errors"][0]["file"]) == (422, "Lane.dss")


def test_regulators_settle_unless_taps_are_held():
    assert read(REGULATED).transformers[0].windings[1].tap == pytest.approx(1 / 0.95, abs=0.005)
    assert (read(REGULATED, taps="held").transformers[0].windings[1].tap, read(REGULATED, taps="held").taps) == (1, [])


def test_options_that_do_not_fit_are_refused():
    assert "master is for OpenDSS" in refusal(THREE_BUSES, format="auto", master="a.dss").detail
    assert "from 1.2 to 1.1" in refusal(LANE, v_min_pu=1.2).detail
    with pytest.raises(opfd.InputError, match="above v_min_pu"):
        opfd.solve(LANE.encode(), v_min_pu=1, v_max_pu=0.9)


def test_options_that_are_not_used_are_not_stored():
    assert not {"master", "taps", "v_min_pu", "v_max_pu"} & json.loads(Options().model_dump_json()).keys()


def test_the_band_options_fill_in_only_what_a_matpower_case_leaves_open():
    options = ReadOptions(v_min_pu=0.93, v_max_pu=1.07)
    before = load_network(THREE_BUSES.encode(), options)
    network = load_network(changed("mpc.bus(2, 12) = Inf; mpc.bus(2, 13) = 0;").encode(), options)
    assert [notice.code for notice in before.warnings].count("ignored_option") == 2
    assert (network.buses.v_min[1], network.buses.v_max[1]) == (0.93, 1.07)
    assert network.buses.v_max[2] == before.buses.v_max[2]


def test_the_band_options_fill_in_only_what_a_pandapower_file_leaves_open():
    net = pandapower_nets.feeder()
    net.bus.loc[net.bus.index[1], "max_vm_pu"] = 1.2
    buses = read(pandapower_nets.saved(net), format="auto", v_min_pu=0.93, v_max_pu=1.07).buses
    assert (buses.v_min[:3].tolist(), buses.v_max[:3].tolist()) == ([0.93] * 3, [1.07, 1.2, 1.07])


@pytest.mark.parametrize("seed", range(4))
def test_a_random_feeder_agrees_with_the_engine_and_with_ipopt(seed):
    feeder = random_feeder(seed)
    verdict = judge(feeder, solved(feeder))
    assert verdict.kind not in FAULTS, verdict
