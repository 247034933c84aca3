"""An IEC 104 station of the package c104, which is under the GPL and therefore runs only as a process of its own.

Its argument is the port. Each line of its input sets a point, and it prints a line for each command that it takes.
"""

import json
import sys
from datetime import datetime

import c104

MONITORED = {
    101: (c104.Type.M_ME_NC_1, c104.ShortInfo, float),
    102: (c104.Type.M_ME_TF_1, c104.ShortInfo, float),
    103: (c104.Type.M_ME_NB_1, c104.ScaledInfo, c104.Int16),
    104: (c104.Type.M_ME_NA_1, c104.NormalizedInfo, c104.NormalizedFloat),
    105: (c104.Type.M_SP_NA_1, c104.SingleInfo, bool),
    106: (c104.Type.M_DP_NA_1, c104.DoubleInfo, c104.Double),
    107: (c104.Type.M_ST_NA_1, lambda value, **more: c104.StepInfo(value, False, **more), c104.Int7),
}
COMMANDS = {
    201: c104.Type.C_SE_NC_1,
    202: c104.Type.C_SE_NB_1,
    203: c104.Type.C_SE_NA_1,
    204: c104.Type.C_SC_NA_1,
    205: c104.Type.C_DC_NA_1,
    206: c104.Type.C_SE_TC_1,  # This one has to be selected first.
}
REFUSED_VALUE = 13


def take(point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage) -> c104.ResponseState:
    value = float(int(point.value) if isinstance(point.value, c104.Double | c104.Int16) else point.value)
    if round(value, 3) == REFUSED_VALUE:
        return c104.ResponseState.FAILURE
    if not message.is_select_command:
        print(json.dumps({"address": point.io_address, "value": value}), flush=True)
    return c104.ResponseState.SUCCESS


server = c104.Server(ip="127.0.0.1", port=int(sys.argv[1]))
station = server.add_station(common_address=7)
for address, (kind, *_) in MONITORED.items():
    station.add_point(address, kind)
for address, kind in COMMANDS.items():
    mode = c104.CommandMode.SELECT_AND_EXECUTE if address == 206 else c104.CommandMode.DIRECT
    station.add_point(address, kind, command_mode=mode).on_receive(take)
server.start()

for line in sys.stdin:
    order = json.loads(line)
    _, info, convert = MONITORED[order["address"]]
    more = {"quality": getattr(c104.Quality, order["quality"])} if order["quality"] else {}
    more |= {"recorded_at": datetime.fromtimestamp(order["time"])} if order["time"] else {}
    point = station.get_point(order["address"])
    point.info = info(convert(order["value"]), **more)
    point.transmit(c104.Cot.SPONTANEOUS)
    print(json.dumps({"set": order["address"]}), flush=True)
