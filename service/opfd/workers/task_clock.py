"""Measures the CPU time of a worker's present task.

The first task of each kind loads modules and kernels. That time is left out, since it says nothing about the next task.
"""

import sys
import time


class TaskClock:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._began_s, self._modules = time.process_time(), len(sys.modules)

    def cpu_s(self) -> float:
        """Return the CPU time since the last restart. The clock restarts by itself if a module has been imported."""
        if len(sys.modules) != self._modules:
            self.restart()
        return time.process_time() - self._began_s


task_clock = TaskClock()
