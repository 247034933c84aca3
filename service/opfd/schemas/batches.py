"""The answer to a batch of measurement posts."""

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.networks import MeasurementResult
from opfd.schemas.problem import ProblemDetails


class PostAnswer(BaseModel):
    """The answer to one post of a batch."""

    network_id: str | None = about("The post's `network_id`. It is null if the post has none.", "village")
    code: int = about("The HTTP status that the post would have got alone.", 200)
    result: MeasurementResult | None = about("The result. It is given only if `code` is 200.", None, default=None)
    problem: ProblemDetails | None = about(
        "Why the post was refused. It is given for any other `code`, and its pointers start at the post.",
        None,
        default=None,
    )
    retry_after_s: int | None = about(
        "How long to wait before sending the post again. It is given only if `code` is 503.", 3, "s", default=None
    )


class BatchResult(BaseModel):
    """The answer to a batch of measurement posts."""

    results: list[PostAnswer] = about("The answer to each post, in the order of the batch.", [])
