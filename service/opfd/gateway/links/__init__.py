"""The protocols. To add one, give it a `Link` here and its settings in `site.py`."""

from opfd.gateway.links.iec104 import Iec104Link
from opfd.gateway.links.link import Link
from opfd.gateway.links.modbus import ModbusLink
from opfd.gateway.links.mqtt import MqttLink

PROTOCOLS: dict[str, type[Link]] = {"modbus": ModbusLink, "iec104": Iec104Link, "mqtt": MqttLink}

__all__ = ["PROTOCOLS", "Link"]
