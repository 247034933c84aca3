"""The exceptions that the client raises."""

from opfd.schemas.jobs import Job
from opfd.schemas.problem import InputError, ProblemDetails


class ClientError(Exception):
    """The base class of the client's errors. It is raised itself for an answer that the client cannot parse."""


class UnreachableError(ClientError):
    """No answer came, even after retries, or TLS could not be set up. The request may have been carried out."""


class RefusedError(ClientError):
    """The service answered with an error. `problem.errors` lists every fault."""

    def __init__(self, problem: ProblemDetails) -> None:
        super().__init__(problem)
        self.status = problem.status
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.status}: {InputError(self.status, self.problem.detail, self.problem.errors)}"


class JobError(ClientError):
    """The awaited job has no result. `job.state` says whether it failed, was cancelled or is still unfinished."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.job = job

    def __str__(self) -> str:
        reason = f" {self.job.error.detail}" if self.job.error else ""
        return f"Job {self.job.id} has no result: its state is {self.job.state}.{reason}"
