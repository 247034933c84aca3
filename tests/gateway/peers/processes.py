"""The gateway's peers as processes on loopback, and a cable that can be cut."""

import contextlib
import getpass
import importlib.util
import json
import os
import select
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.subscribeoptions import SubscribeOptions
from pymodbus.client import ModbusTcpClient

from tests.support.servers import _Server, missing
from tests.support.service import wait_until

FLOAT = ModbusTcpClient.DATATYPE.FLOAT32


class _Peer(_Server):
    def _answers(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _launch_script(self, name, **options):
        self._launch([sys.executable, Path(__file__).with_name(name), str(self.port)], self._answers, **options)


class ModbusDevice(_Peer):
    LOCK = 999

    def start(self):
        self._launch_script("modbus_device.py")

    def client(self):
        return ModbusTcpClient("127.0.0.1", port=self.port)

    def set_words(self, address, *words):
        with self.client() as client:
            assert not client.write_registers(address, list(words)).isError()

    def words(self, address, count=1):
        with self.client() as client:
            return client.read_holding_registers(address, count=count).registers

    def set(self, address, value):
        self.set_words(address, *ModbusTcpClient.convert_to_registers(float(value), FLOAT))

    def commanded(self, address):
        return ModbusTcpClient.convert_from_registers(self.words(address, 2), FLOAT)


class Iec104Station(_Peer):
    def start(self):
        if not importlib.util.find_spec("c104"):
            missing("The Python package c104")
        (self.folder / "log").write_text("")
        self._launch_script("c104_station.py", stdin=subprocess.PIPE, env=os.environ | {"TZ": "UTC"})

    def crash(self):
        super().crash()
        self._process.stdin.close()

    def set(self, address, value, quality=None, time=None):
        done = len(self._printed("set"))
        order = {"address": address, "value": value, "quality": quality, "time": time}
        self._process.stdin.write(json.dumps(order).encode() + b"\n")
        self._process.stdin.flush()
        wait_until(lambda: len(self._printed("set")) > done, what=f"the station in {self.folder}")

    def commanded(self, address):
        return {line["address"]: line["value"] for line in self._printed("address")}.get(address)

    def _printed(self, key):
        lines = (self.folder / "log").read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith(f'{{"{key}"')]


class Mosquitto(_Peer):
    """A broker, with a client on `port` that stands for the devices. `configuration` may add another listener."""

    def __init__(self, configuration=""):
        self._binary = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or missing("Mosquitto")
        super().__init__()
        own = f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
        general = f"user {getpass.getuser()}\nper_listener_settings true\nset_tcp_nodelay true\n"
        (self.folder / "mosquitto.conf").write_text(general + own + configuration)

    def start(self):
        self._launch([self._binary, "-c", "mosquitto.conf"], self._answers)
        self.messages, subscribed = {}, threading.Event()
        self._devices = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5, reconnect_on_failure=False)
        self._devices.on_message = lambda _client, _data, message: self.messages.update({message.topic: message})
        self._devices.on_subscribe = lambda *_: subscribed.set()
        self._devices.connect("127.0.0.1", self.port)
        self._devices.subscribe([(topic, SubscribeOptions(1, retainAsPublished=True)) for topic in ("out/#", "flush")])
        self._devices.loop_start()
        assert subscribed.wait(30)

    def crash(self):
        self._devices.disconnect()
        self._devices.loop_stop()
        super().crash()

    def set(self, topic, payload, retain=False):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self._devices.publish(topic, text, qos=1, retain=retain).wait_for_publish(30)

    def commanded(self, topic):
        self.messages.pop("flush", None)
        self.set("flush", "")  # Whatever the broker had accepted before arrives before this.
        wait_until(lambda: "flush" in self.messages)
        return json.loads(self.messages[topic].payload) if topic in self.messages else None


class Cable(contextlib.AbstractContextManager):
    """Relays connections to a port. Without a word, it loses the bytes in each direction that is in `cut`."""

    def __init__(self, port):
        self.cut = set()  # "out" is towards the peer, and "in" is towards the gateway
        self.connections = 0
        self._target, self._ends, self._open = ("127.0.0.1", port), {}, True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        for end in (self._listener, *self._ends):
            end.close()

    def _relay(self):
        while self._open:
            for end in select.select([self._listener, *self._ends], [], [], 0.02)[0]:
                if end is self._listener:
                    self._accept()
                elif end in self._ends:
                    self._pass_on(end)

    def _accept(self):
        near = self._listener.accept()[0]
        self.connections += 1
        try:
            far = socket.create_connection(self._target)
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._ends |= {near: (far, "out"), far: (near, "in")}

    def _pass_on(self, end):
        other, direction = self._ends[end]
        with contextlib.suppress(OSError):
            if data := end.recv(65536):
                if direction not in self.cut:
                    other.sendall(data)
                return
        for one in (end, other):
            del self._ends[one]
            one.close()
