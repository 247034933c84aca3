"""What the probes answer."""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about


class Health(BaseModel):
    """The API process is running."""

    status: Literal["ok"] = about("Always `ok`.", "ok")


class Readiness(BaseModel):
    """The workers can solve now."""

    status: Literal["ready"] = about("Always `ready`; a service that is not ready answers 503.", "ready")
    workers: int = about("How many workers for synchronous solves are warm.", 2)
    store: Literal["ok", "unavailable"] = about("Whether the store works. `/v1/solve` does not need it.", "ok")
