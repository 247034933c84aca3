"""`opfd gateway` as a process, in real time."""

import sys

import httpx
import pytest

from opfd.cli import main
from opfd.client import Client
from tests.gateway.peers.processes import Cable
from tests.gateway.rig import FALLBACK_KW, farm, write_site
from tests.support.servers import free_port
from tests.support.service import Running, wait_until

ROWS = [
    "rtu,holding 0,float32,read,NET,devices,roof,p_max_kw",
    f"rtu,holding 100,float32,write,NET,setpoints,roof,p_kw,{FALLBACK_KW}",
]
SETTINGS = """
cycle_s = 0.2
[service]
url = "{url}"
timeout_s = {timeout_s}
api_key = {{ file = "key" }}
[options]
valid_for_s = 1.5
time_limit_s = 1
[metrics]
port = 0
"""
KEY = "a-key-that-is-not-for-the-log"


def start_gateway(folder, url, device, network, *flags, timeout_s=3):
    (folder / "key").write_text(f"{KEY}\n")
    links = {"rtu": {"protocol": "modbus", "port": device.port}}
    site = write_site(folder, ROWS, links, SETTINGS.format(url=url, timeout_s=timeout_s), network)
    return Running(f"from opfd.cli import main; exit(main({['gateway', str(site), *flags]}))", folder, {})


def test_the_fall_back_is_written_while_the_service_is_down_or_hangs_and_at_sigterm(start, device, tmp_path):
    port = free_port()

    def wait_for(controlled):
        wait_until(lambda: device.commanded(100) > 20 if controlled else device.commanded(100) == FALLBACK_KW)

    with Cable(port) as cable, start_gateway(tmp_path, f"http://127.0.0.1:{cable.port}", device, "farm") as gateway:
        wait_for(controlled=False)
        with Client(start(api_keys=KEY, port=port).url, api_key=KEY) as client:
            client.put_network("farm", farm())
        wait_for(controlled=True)
        cable.cut = {"in"}
        wait_for(controlled=False)
        # The setpoints have expired while a post is still waiting for its answer.
        wait_until(lambda: "No new commands came in time." in gateway.logs(mode="fall-back")[-1]["message"])
        metrics = httpx.get(gateway.wait_for_log("metrics")["url"], trust_env=False).text
        assert 'opfd_gateway_fallback{network="farm"} 1.0' in metrics
        assert 'opfd_gateway_link_up{link="rtu"} 1.0' in metrics
        cable.cut = set()
        wait_for(controlled=True)
        assert (gateway.stop(), device.commanded(100)) == (0, FALLBACK_KW)
        assert len(gateway.logs()) == len(gateway.log_path.read_text().splitlines())
        assert KEY not in gateway.log_path.read_text()


def test_a_dry_run_logs_the_setpoints_and_writes_nothing(service, device, tmp_path, network_id):
    with Client(service.url) as client:
        client.put_network(network_id, farm())
    with start_gateway(tmp_path, service.url, device, network_id, "--dry-run") as gateway:
        gateway.wait_for_log("The devices get new commands.")
        assert gateway.stop() == 0
        raw = [entry["values"][0]["raw"] for entry in gateway.logs() if "values" in entry]
    assert (max(raw), raw[-1]) == (pytest.approx(25, abs=3), FALLBACK_KW)
    assert device.commanded(100) == 0


def test_without_the_extra_the_command_says_what_to_install(monkeypatch, capsys, tmp_path):
    monkeypatch.delitem(sys.modules, "opfd.gateway.links.modbus", raising=False)
    monkeypatch.setitem(sys.modules, "pymodbus", None)
    assert main(["gateway", str(write_site(tmp_path, ROWS, {"rtu": {"protocol": "modbus"}})), "--check"]) == 2
    assert "Install opfd with the extra `gateway`" in capsys.readouterr().err
