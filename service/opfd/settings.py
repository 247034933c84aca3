"""The service's settings. Each is read from the environment variable `OPFD_<NAME>`."""

import difflib
import os
from pathlib import Path
from typing import Any, Literal, Self

import platformdirs
from pydantic import Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from opfd.cores import usable_cores

PREFIX = "OPFD_"
MIB = 1 << 20


class SettingsError(ValueError):
    """The service cannot start with these settings. The message says what to change."""


def _is_link(value: Any) -> bool:
    """Return whether a value is a service link, which Kubernetes and Docker set as NAME_PORT=tcp://….

    For a service named opfd, that variable has the same name as the setting OPFD_PORT.
    """
    return isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://"))


class Settings(BaseSettings):
    """The service's settings. `make docs` writes their descriptions into docs/reference/settings.md."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False)

    host: str = Field(default="127.0.0.1", description="The address that the service listens on.")
    port: int = Field(
        default=8000,
        ge=0,
        le=65535,
        description="The port that the service listens on. With 0 it takes a free port, and writes the URL to the log.",
    )
    tls_cert_file: Path | None = Field(
        default=None, description="A certificate chain in PEM format. If it is set, the service speaks only HTTPS."
    )
    tls_key_file: Path | None = Field(
        default=None, description="The certificate's private key, if the certificate's file does not contain it."
    )

    api_keys: SecretStr | None = Field(
        default=None,
        description="The API keys, separated by commas. `KEY:ro` is a read-only key, and `KEY` or `KEY:rw` may also "
        "write.",
    )
    api_keys_file: Path | None = Field(
        default=None, description="A file with further API keys, one on each line. A `#` begins a comment."
    )
    allow_unauthenticated: bool = Field(
        default=False,
        description="Whether a service without API keys may listen beyond loopback and answer under any host name.",
    )

    workers: int = Field(
        default_factory=lambda: min(usable_cores(), 8),
        ge=1,
        le=256,
        description="The number of workers for synchronous requests, or the number of jobs that `opfd worker` runs "
        "at once. By default it is the number of cores or the CPU quota, and at most 8.",
    )
    job_workers: int = Field(
        default=1, ge=1, le=256, description="The number of jobs that a service without a broker runs at once."
    )
    slow_workers: int | None = Field(
        default=None,
        ge=1,
        le=256,
        description="The most workers for slow measurement posts, which start when they are first needed. By default "
        "it is `OPFD_WORKERS`.",
    )
    quick_post_s: float = Field(
        default=0.5,
        gt=0,
        description="The CPU time beyond which a measurement post counts as slow, and gives way to other requests.",
    )
    kept_models_mb: int = Field(
        default=512,
        ge=0,
        description="The MiB that each worker may use to keep the models and last solutions of stored networks.",
    )
    schedule_mb: int = Field(
        default=1024,
        ge=1,
        description="The MiB that solving one schedule may take, as estimated from its buses, batteries and periods. "
        "A larger one gets 413.",
    )
    queue_size: int = Field(
        default=64,
        ge=0,
        description="The number of requests that may wait for a worker. Solves, batches and slow measurement posts "
        "each have a queue of this size.",
    )
    post_queue_size: int | None = Field(
        default=None,
        ge=0,
        description="The number of single measurement posts that may wait for a worker. By default it is 32 times "
        "`OPFD_QUEUE_SIZE`.",
    )
    queue_mb: int = Field(
        default=512,
        ge=64,
        description="The MiB of request bodies that may wait in each of the queues of solves, of measurement posts "
        "and of batches.",
    )
    queue_timeout_s: float = Field(
        default=30, gt=0, description="How long a request may wait for a worker before it gets 503."
    )
    upload_timeout_s: float = Field(
        default=30,
        gt=0,
        description="How long a request's headers may take, or its body may pause, before it gets 408.",
    )
    overrun_s: float = Field(
        default=60,
        gt=0,
        description="How long a worker may run beyond its task's `time_limit_s` before it is killed. This must cover "
        "the time to read the input.",
    )
    drain_s: int = Field(default=20, ge=0, description="How long work in progress may continue after SIGTERM.")

    job_queue_size: int = Field(
        default=1000, ge=1, description="The number of jobs that may be queued, over all replicas."
    )
    job_attempts: int = Field(
        default=3, ge=1, description="The number of times that a job may lose its worker before it fails."
    )
    job_lease_s: float = Field(
        default=10,
        ge=1,
        description="How long the process that runs a job may be silent before the job is queued again.",
    )
    setpoints_valid_s: float = Field(
        default=60,
        gt=0,
        le=86_400,
        description="The default of the option `valid_for_s`, for every solve, job and measurement post.",
    )

    data_dir: Path = Field(
        default_factory=lambda: platformdirs.user_data_path("opfd", appauthor=False),
        description="The folder of the SQLite database `opfd.db`, which must be on a local disk. By default it is "
        "the user's data folder, `~/.local/share/opfd` on Linux.",
    )
    database_url: SecretStr | None = Field(
        default=None,
        description="A database to use instead of that in `OPFD_DATA_DIR`. It is "
        "`postgresql://user:password@host/name`, which needs the extra `postgres`, or `sqlite:///file`.",
    )
    broker_url: SecretStr | None = Field(
        default=None,
        description="A Redis broker, as `redis://host:6379/0` or `rediss://…`, which needs the extra `celery`. If it "
        "is set, jobs run on `opfd worker` processes.",
    )
    retention_days: float = Field(
        default=7, gt=0, description="How many days finished jobs and the records of solves are kept."
    )
    job_retention_mb: float = Field(
        default=1024, gt=0, description="The MiB of finished jobs to keep. Unfinished jobs may take as much again."
    )
    post_records: Literal["all", "trouble", "severe"] = Field(
        default="all",
        description="Which measurement posts leave a full record. `severe` keeps those that are not `optimal`, break "
        "a limit or have disconnected load, and `trouble` also keeps those with a warning.",
    )
    history_posts: int = Field(
        default=1440,
        ge=0,
        le=1_000_000_000,
        description="How many of each network's latest posts its short history keeps.",
    )
    solve_retention_mb: float = Field(
        default=1024, gt=0, description="The MiB of records of synchronous solves and measurement posts to keep."
    )

    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info",
        description="How much to log. `debug` adds the requests of health probes, and `warning` and `error` leave "
        "out the line for each request.",
    )

    @field_validator("port", mode="before")
    @classmethod
    def _unless_a_link(cls, value: Any) -> Any:
        return cls.model_fields["port"].default if _is_link(value) else value

    @field_validator("log_level", "post_records", mode="before")
    @classmethod
    def _any_letter_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @field_validator("broker_url")
    @classmethod
    def _is_redis(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not url.get_secret_value().startswith(("redis://", "rediss://")):
            raise ValueError("must begin with redis:// or rediss://")
        return url

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.tls_key_file and not self.tls_cert_file:
            raise ValueError("OPFD_TLS_KEY_FILE needs OPFD_TLS_CERT_FILE")
        return self


def load_settings(**overrides: Any) -> Settings:
    """Read the settings from the environment. Any of `overrides` that is not None takes precedence."""
    try:
        return Settings(**{name: value for name, value in overrides.items() if value is not None})
    except ValidationError as error:
        # Pydantic's own text quotes the values, and some of them are secret.
        faults = [
            "".join(f"{PREFIX}{str(name).upper()}: " for name in fault["loc"])
            + fault["msg"].removeprefix("Value error, ")
            for fault in error.errors()
        ]
        raise SettingsError("; ".join(faults) + ".") from None


def misspelt_variables() -> dict[str, str]:
    """Return the environment variables that look like a misspelt setting, each with the setting it resembles."""
    known = [name.upper() for name in Settings.model_fields]
    names = [name.upper() for name, value in os.environ.items() if not _is_link(value)]
    given = [name.removeprefix(PREFIX) for name in names if name.startswith(PREFIX)]
    return {
        PREFIX + name: PREFIX + nearest
        for name in given
        if name not in known
        for nearest in difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    }
