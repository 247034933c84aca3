"""A typed client for the service. It imports neither NumPy nor the solver."""

from opfd.client.errors import ClientError, JobError, RefusedError, UnreachableError
from opfd.client.routes import Client

__all__ = ["Client", "ClientError", "JobError", "RefusedError", "UnreachableError"]
