"""The protocols. To add one, give it a `Link` here and its settings in `site.py`."""

from opfd.gateway.faults import SiteError
from opfd.gateway.links.link import Link


def link_class(protocol: str) -> type[Link]:
    """Return a protocol's link. Its library is imported only now, because not every platform has all of them."""
    try:
        if protocol == "modbus":
            from opfd.gateway.links.modbus import ModbusLink

            return ModbusLink
        if protocol == "iec104":
            from opfd.gateway.links.iec104 import Iec104Link

            return Iec104Link
        from opfd.gateway.links.mqtt import MqttLink

        return MqttLink
    except ModuleNotFoundError as error:
        advice = "Install opfd with the extra `gateway`, which has IEC 104 only on Linux and Windows."
        raise SiteError([f"The library for {protocol} is missing ({error}). {advice}"]) from None
