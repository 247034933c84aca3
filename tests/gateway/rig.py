"""A farm whose roof has to be curtailed, and a gateway for it that runs cycle by cycle on a clock of the test's own."""

import asyncio
import contextlib
import json

import httpx

from opfd.client import Client
from opfd.gateway.clock import Instant
from opfd.gateway.point_table import read_point_table
from opfd.gateway.scheduler import Gateway
from opfd.gateway.site import read_site

NOON = 1_782_043_200.0  # 2026-06-21T12:00:00Z
CYCLE_S = 10  # so that setpoints and readings last for 30 s
HEADER = "link,address,type,direction,network,table,id,field,fallback,scale,required,station,phase,sign,offset"
FALLBACK_KW = 5


def farm(roof=(), station=(), **tables):
    """Of the roof's 40 kW, the voltage limit allows about 25 kW at unity power factor."""
    rating = {"sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2}
    taps = {"tap_pos": 0, "tap_step_percent": 2.5, "tap_min": -2, "tap_max": 2, "vector_group": "Dyn11"}
    impedances = {"r_ohm": 0.2, "x_ohm": 0.04, "r0_ohm": 0.8, "x0_ohm": 0.16}
    return {
        "buses": [
            {"id": "mv", "vn_kv": 20},
            {"id": "lv", "vn_kv": 0.4},
            {"id": "farm", "vn_kv": 0.4, "v_max_pu": 1.05},
        ],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.02}],
        "transformers": [{"id": "station", "hv_bus": "mv", "lv_bus": "lv", **rating, **taps, **dict(station)}],
        "lines": [{"id": "lane", "from_bus": "lv", "to_bus": "farm", "i_max_a": 140, **impedances}],
        "loads": [{"id": "dairy", "bus": "farm", "p_kw": 1}],
        "devices": [{"id": "roof", "bus": "farm", "s_max_kva": 40, "pf_min": 1, **dict(roof)}],
    } | tables


def write_site(folder, rows, links, settings="", network="farm"):
    """Write a site file and its point table, in whose rows NET stands for the network. Return the site file."""
    (folder / "points.csv").write_text("\n".join([HEADER, *rows]).replace("NET", network), encoding="utf-8")
    sections = [
        f"[links.{name}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in link.items())
        for name, link in ((name, {"host": "127.0.0.1"} | link) for name, link in links.items())
    ]
    (folder / "site.toml").write_text("\n".join(['points = "points.csv"', settings, *sections]), encoding="utf-8")
    return folder / "site.toml"


def _toml(value):
    return json.dumps(value, separators=(",", "="))


class ServiceLine(httpx.HTTPTransport):
    """Keeps the posts, and lets a test replace their answers with what `answer` makes of them."""

    def __init__(self):
        super().__init__()
        self.posts, self.answer = [], None

    def handle_request(self, request):
        reply = super().handle_request(request)
        if request.url.path.endswith("/measurements"):
            self.posts.append(json.loads(request.content) | dict(request.url.params))
            return self.answer(json.loads(reply.read())) if self.answer else reply
        return reply


class Rig(contextlib.ExitStack):
    def __init__(self, url, folder, network, rows, links, grid=None, settings=""):
        super().__init__()
        self.network, self.now, self.line = network, Instant(NOON, 0.0), ServiceLine()
        self.client = self.enter_context(Client(url, retry_for_s=0, transport=self.line))
        self.client.put_network(network, grid or farm())
        site = read_site(write_site(folder, rows, links, f"cycle_s = {CYCLE_S}\n{settings}", network))
        table = read_point_table(site)
        assert table.faults == []
        self.gateway = Gateway(site, table, self.client, lambda: self.now)
        self.run = self.enter_context(asyncio.Runner()).run
        self.callback(lambda: self.run(self.gateway.close()))

    def cycle(self, after_s=CYCLE_S):
        """Run a cycle, and return the network's mode."""
        self.now = self.now.after(after_s)
        self.run(self.gateway.cycle())
        return self.gateway.networks[self.network].mode

    def cycles(self, count):
        return [self.cycle() for _ in range(count)]

    def setpoint(self):
        return self.client.get_setpoints(self.network).setpoints[0]

    def posted(self, table):
        return self.line.posts[-1][table]

    def metric(self, name, **labels):
        return self.gateway.metrics.registry.get_sample_value(f"opfd_gateway_{name}", labels)
