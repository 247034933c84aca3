"""The main program of a worker process, which loads the solver and then answers one task after another.

Run as `python -m opfd.workers.process SOCKET PARENT NICENESS KEPT_MODELS_MB SCHEDULE_MB`.
"""

import contextlib
import ctypes
import gc
import math
import os
import select
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator

from opfd.allocator import hand_back_freed_blocks, keep_freed_blocks
from opfd.schemas.problem import InputError
from opfd.workers.frames import Message, bundle, receive, send, unbundle
from opfd.workers.task_clock import task_clock

_PR_SET_PDEATHSIG = 1
_LOOK_FOR_CANCEL_S = 0.02
_TIME_PER_FULL_COLLECTION = 200  # the time between full collections, as a multiple of the time that one takes
_BUNDLE_S = 0.02  # no task of a bundle is begun later than this, so that other requests wait no longer
_LONG_TASK_S, _KEEP_MEMORY_S = 0.25, 5.0  # memory that a long task has freed is kept this long for reuse


class _CancelledError(Exception):
    """The parent no longer wants this task's answer."""


class _Process:
    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        self._poll = select.poll()
        self._poll.register(channel, select.POLLIN)
        self._looked_at = 0.0
        self._keep_memory_until = math.inf
        self._collect_at = 0.0
        self._quick_s = 0.0
        self._busy = False
        self._leaving = False

    def serve(self, niceness: int, kept_models_mb: int, schedule_mb: int) -> None:
        """Load the solver, then answer tasks until the process is told to stop."""
        from opfd import pipeline
        from opfd.jit import compiled
        from opfd.studies.schedules import memory
        from opfd.workers import network_tasks
        from opfd.workers.tasks import TASKS

        if not pipeline.kernels_are_compiled():
            send(self._channel, Message("compiling", {}))
        pipeline.warm_up()
        self._tasks, compiled.while_compiling = TASKS, self._off_the_clock
        network_tasks.kept.most_bytes, memory.most_mb = kept_models_mb << 20, schedule_mb
        # Lower the priority only after the warm-up, since a job and perhaps other workers are waiting for the kernels.
        os.nice(niceness)
        # A result is thousands of short-lived dicts. Collecting while they are built finds nothing, so the
        # collector runs between tasks only, and never looks again at what the imports made.
        gc.disable()
        gc.freeze()
        signal.signal(signal.SIGTERM, self._leave)
        send(self._channel, Message("ready", {}))
        while True:
            task = self._next_task()
            if task.kind == "cancel":
                continue  # the task to be cancelled has already been answered
            self._busy = True
            self._looked_at = began = time.monotonic()
            send(self._channel, bundle(self._answer_some(task)) if task.kind == "several" else self._answer(task))
            self._busy = False
            if self._leaving:
                return
            self._collect_garbage()
            if time.monotonic() - began > _LONG_TASK_S:
                self._keep_memory_until = time.monotonic() + _KEEP_MEMORY_S

    def _answer(self, task: Message) -> Message:
        task_clock.restart()
        self._quick_s = task.fields.get("quick_s", 0.0)
        answer = _outcome(lambda: self._tasks[task.kind](task, self._stop_if_cancelled))
        answer.fields["cpu_s"] = task_clock.cpu_s()
        return answer

    def _answer_some(self, several: Message) -> Iterator[Message]:
        """Answer the first tasks of a bundle. The parent queues the others again."""
        until = time.monotonic() + _BUNDLE_S
        for task in unbundle(several):
            yield self._answer(task)
            if time.monotonic() > until:
                return

    def _collect_garbage(self) -> None:
        """Collect what the last task has left. A full collection visits every kept model, so it is done less often."""
        if (began := time.monotonic()) < self._collect_at:
            gc.collect(1)
        else:
            gc.collect()
            self._collect_at = began + _TIME_PER_FULL_COLLECTION * (time.monotonic() - began)

    def _next_task(self) -> Message:
        """Wait for the next task. Meanwhile, return freed memory to the system once it has been kept long enough."""
        left_s = self._keep_memory_until - time.monotonic()
        if left_s <= 0 or (left_s < math.inf and not self._poll.poll(left_s * 1e3)):
            hand_back_freed_blocks()
            self._keep_memory_until = math.inf
        return receive(self._channel)

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        """Tell the parent not to count the time inside this block against the task's deadline."""
        send(self._channel, Message("pausing", {}))
        yield
        send(self._channel, Message("resuming", {}))

    def _leave(self, *_: object) -> None:
        """Handle SIGTERM by exiting, but only after the current task has been answered.

        An init system sends SIGTERM to every process of the service, not only to the parent.
        """
        self._leaving = True
        if not self._busy:
            os._exit(0)

    def _stop_if_cancelled(self, _progress: object) -> None:
        """Raise _CancelledError if the socket is readable. During a task, that means `cancel` or a dead parent.

        A task with the field `quick_s` first gets that much CPU time.
        """
        if (now := time.monotonic()) - self._looked_at > _LOOK_FOR_CANCEL_S:
            self._looked_at = now
            if (not self._quick_s or task_clock.cpu_s() > self._quick_s) and self._poll.poll(0):
                raise _CancelledError


def _outcome(run: Callable[[], Message]) -> Message:
    """Run a task, and return its answer or a message that describes its error."""
    try:
        return run()
    except InputError as error:
        return Message("refused", error.problem())
    except _CancelledError:
        return Message("cancelled", {})
    except Exception as error:
        return Message("failed", _described(error))


def _described(error: Exception) -> dict[str, str]:
    trace = "".join(traceback.format_exception(error)).encode(errors="backslashreplace").decode()
    return {"error": type(error).__name__, "traceback": trace}


def _die_with(parent: int) -> None:
    """Make this process die when its parent does.

    On Linux this works even in the middle of a kernel. Elsewhere the worker exits when it next finds the socket closed.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit()


def main() -> None:
    descriptor, parent, *arguments = map(int, sys.argv[1:])
    _die_with(parent)
    keep_freed_blocks(each_mib=32, in_all_mib=1024)
    channel = socket.socket(fileno=descriptor)
    try:
        _Process(channel).serve(*arguments)
    except Exception as error:
        with contextlib.suppress(OSError):  # the error may be that the parent is gone
            send(channel, Message("dying", _described(error)))
        os._exit(1)
    os._exit(0)  # nothing is left to save, and the parent learns of the end at once


if __name__ == "__main__":
    main()
