import contextlib

import pytest

from opfd.logs import log
from tests.gateway.peers.processes import ModbusDevice
from tests.gateway.rig import Rig


@pytest.fixture
def rig(service, tmp_path, network_id):
    """Makes a `Rig` from rows of the point table and links."""
    with contextlib.ExitStack() as running:
        yield lambda *given, **more: running.enter_context(Rig(service.url, tmp_path, network_id, *given, **more))


@pytest.fixture(scope="session")
def shared_device():
    with ModbusDevice() as running:
        yield running


@pytest.fixture
def device(shared_device):
    """A Modbus device whose first registers are 0, apart from 40 kW of available power in the first two."""
    shared_device.set_words(ModbusDevice.LOCK, 0)
    shared_device.set_words(0, *[0] * 120)
    shared_device.set(0, 40)
    return shared_device


@pytest.fixture(autouse=True)
def logged(monkeypatch):
    """The messages that the gateway logs in this process. None may be about an internal error."""
    entries = []
    monkeypatch.setattr(log, "_add", lambda _level, message, fields: entries.append(f"{message} {fields}"))
    yield entries
    assert [entry for entry in entries if "internal error" in entry] == []
