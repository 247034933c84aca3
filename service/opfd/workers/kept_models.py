"""The models and last solutions of stored networks that a worker keeps between measurement posts."""

import random
from dataclasses import dataclass, field

from opfd.control.post import Controller
from opfd.control.state import State
from opfd.formats.snapshot.columns import SnapshotTables

# The bytes that a kept model takes are estimated from these. A test compares the estimate with what is allocated.
_EACH_MODEL, _EACH_BYTE_OF_SNAPSHOT, _EACH_QUANTITY = 60_000, 4, 750
_EACH_LATER_PERIOD, _EACH_LATER_QUANTITY = 10_000, 100


@dataclass(slots=True)
class Model:
    """A kept network. `state` is its state at `revision`, whether or not the database accepted that revision."""

    network_id: str
    edition: str
    stored: SnapshotTables
    state: State | None = None
    revision: str | None = None
    controller: Controller = field(default_factory=Controller)
    size: int = 0  # in bytes, when it was last weighed

    def estimate_size(self) -> int:
        size = _EACH_MODEL + _EACH_BYTE_OF_SNAPSHOT * len(self.stored.text)
        if warm := self.controller.warm:
            forecast = self.state.tables.forecast if self.state else None
            quantities, later = len(warm.case.quantities.kind), forecast.length - 1 if forecast else 0
            size += quantities * _EACH_QUANTITY + later * (_EACH_LATER_PERIOD + quantities * _EACH_LATER_QUANTITY)
            size += sum(array.nbytes for array in warm.memory.pattern) if warm.memory else 0
        return size


class KeptModels:
    """Keeps models up to `most_bytes` in all. The one that was used last is kept even if it is larger."""

    def __init__(self, most_bytes: int = 512 << 20) -> None:
        self.most_bytes = most_bytes
        self.size = 0
        self._models: dict[str, Model] = {}

    def find(self, network_id: str, edition: str) -> Model | None:
        model = self._models.get(network_id)
        return model if model and model.edition == edition else None

    def add(self, network_id: str, edition: str, stored: SnapshotTables) -> Model:
        """Keep a network that has just been read, in place of any other edition of it."""
        self._drop(network_id)
        model = self._models[network_id] = Model(network_id, edition, stored)
        self.weigh(model)
        return model

    def weigh(self, model: Model) -> None:
        """Note the present size of a model, and drop others until all fit.

        They are dropped at random. Networks post in turn, so the least recently used model is the very one that is
        needed next, and dropping it would leave no post a warm start.
        """
        self.size -= model.size
        model.size = model.estimate_size()
        self.size += model.size
        while self.size > self.most_bytes and len(self._models) > 1:
            if (other := random.choice(list(self._models))) != model.network_id:
                self._drop(other)

    def _drop(self, network_id: str) -> None:
        if model := self._models.pop(network_id, None):
            self.size -= model.size
