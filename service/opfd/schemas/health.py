"""The responses of the liveness and readiness probes."""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about


class Health(BaseModel):
    """The API process is running."""

    status: Literal["ok"] = about("Always `ok`.", "ok")


class Readiness(BaseModel):
    """The service is ready to solve."""

    status: Literal["ready"] = about("Always `ready`. A service that is not ready answers 503.", "ready")
    workers: int = about("How many workers for synchronous solves have started and are able to solve.", 2)
    store: Literal["ok", "unavailable"] = about("Whether the database works. `/v1/solve` does not need it.", "ok")
