"""The measurement loop in this process, on a clock of the test's own."""

from opfd.control.post import Controller, Request
from opfd.control.state import State
from opfd.formats.snapshot.reader import read_snapshot
from opfd.schemas.networks import MeasurementResult
from opfd.schemas.options import Options
from opfd.wording import written
from tests.support.snapshots import as_body

START = 1.8e9


class Loop:
    """Every post starts from the stored record, as it would after a restart or on another replica."""

    def __init__(self, snapshot, record=b""):
        self.stored, self.record, self.now = read_snapshot(as_body(snapshot), stored=True), record, START
        self.controller = Controller()

    @property
    def tables(self):
        return State.restore(self.stored, self.record, self.now).tables

    def post(self, after_s=10, *, ahead_s=0, max_age_s=900, options=None, **parts):
        self.now += after_s
        return self.send(as_body({"timestamp": written(self.now + ahead_s)} | parts), max_age_s, options)

    def send(self, body, max_age_s=900, options=None):
        request = Request("route", "job", Options(**options or {}), max_age_s, self.now)
        result, state = self.controller.answer(State.restore(self.stored, self.record, self.now), body, request)
        self.record = state.dump()
        return MeasurementResult(**result)


def warned(result):
    """The messages by code."""
    codes = {warning.code for warning in result.warnings}
    return {code: " ".join(one.message for one in result.warnings if one.code == code) for code in codes}
