"""The route that takes the measurement posts of many networks in one request."""

from fastapi import APIRouter
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.operations import BATCH, operation
from opfd.api.query import query_of
from opfd.api.replies import json_reply
from opfd.api.service import service_of
from opfd.schemas.batches import BatchResult
from opfd.schemas.networks import MeasurementOptions

router = APIRouter(tags=["networks"])


@router.post("/v1/measurements", **operation(BatchResult, query=MeasurementOptions, body=BATCH))
async def post_batch(request: Request) -> Response:
    """Apply and solve many measurement posts, each as if it had been sent alone with these options.

    The answer is 200 even if posts are refused, so read the `code` of each. Every post that has the code 200 is on
    disk. The posts of one network are applied in the order of the batch.
    """
    service, options = service_of(request), query_of(request, MeasurementOptions)
    async with service.batch_intake.admit(request) as body:
        return json_reply(await service.batches.answer(body, options))
