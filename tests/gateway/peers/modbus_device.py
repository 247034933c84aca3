"""A Modbus TCP device with 1,000 registers or bits of each kind. Its argument is the port.

It refuses a write to the holding register whose number is in the last one, unless that number is 0.
"""

import sys

from pymodbus.constants import ExcCodes
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

LOCK = 999
WRITE_REGISTERS = 16


async def on_request(function, _start, address, count, words, written):
    if function == WRITE_REGISTERS and written and words[LOCK] and address <= words[LOCK] < address + count:
        return ExcCodes.ILLEGAL_VALUE
    return None


bits = [[SimData(0, count=1000, values=False, datatype=DataType.BITS)] for _ in range(2)]
registers = [[SimData(0, count=1000, datatype=DataType.REGISTERS)] for _ in range(2)]
StartTcpServer(SimDevice(id=1, simdata=(*bits, *registers), action=on_request), address=("127.0.0.1", int(sys.argv[1])))
