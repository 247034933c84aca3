"""Routes that solve or validate a grid while the client waits."""

from fastapi import APIRouter
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.intake import WhileClientWaits
from opfd.api.operations import GRID, operation
from opfd.api.query import options_as_json, query_of
from opfd.api.replies import json_reply
from opfd.api.service import service_of
from opfd.schemas.options import Options
from opfd.schemas.result import Result, Validation
from opfd.store.tables import new_id
from opfd.workers.frames import Message

SOLVE_PATH = "/v1/solve"

router = APIRouter(tags=["solve"])


@router.post(SOLVE_PATH, **operation(Result, query=Options, body=GRID))
async def solve(request: Request) -> Response:
    """Solve the grid from a flat start. The answer is 200 whatever the result's `status` is."""
    service, options = service_of(request), query_of(request, Options)
    async with service.solves.admit(request) as body:
        job_id = request.scope["job_id"] = new_id()
        task = Message("solve", {"id": job_id, "options": service.settled(options)}, [body])
        with WhileClientWaits(request):
            answer = await service.pool.run(task, time_limit_s=options.time_limit_s)
    service.record(job_id, "solve", task.fields["options"], body, answer)
    return json_reply(answer.blobs[0])


@router.post("/v1/validate", **operation(Validation, query=Options, body=GRID))
async def validate(request: Request) -> Response:
    """Check the input as a solve with these options would, and count its elements."""
    service, options = service_of(request), query_of(request, Options)
    async with service.solves.admit(request) as body:
        answer = await service.pool.run(Message("validate", {"options": options_as_json(options)}, [body]))
    return json_reply(answer.blobs[0])
