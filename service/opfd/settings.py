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
    """Kubernetes and Docker tell of a service NAME in NAME_PORT=tcp://…, which for one named opfd is our setting."""
    return isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://"))


class Settings(BaseSettings):
    """docs/reference/operations.md says what each one does."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True, allow_inf_nan=False)

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None

    api_keys: SecretStr | None = None
    api_keys_file: Path | None = None
    allow_unauthenticated: bool = False

    workers: int = Field(default_factory=lambda: min(usable_cores(), 8), ge=1, le=256)
    job_workers: int = Field(default=1, ge=1, le=256)
    queue_size: int = Field(default=64, ge=0)
    queue_mb: int = Field(default=512, ge=64)
    queue_timeout_s: float = Field(default=30, gt=0)
    upload_timeout_s: float = Field(default=30, gt=0)
    overrun_s: float = Field(default=60, gt=0)
    drain_s: int = Field(default=20, ge=0)

    job_queue_size: int = Field(default=1000, ge=1)
    job_attempts: int = Field(default=3, ge=1)
    job_lease_s: float = Field(default=10, ge=1)
    setpoints_valid_s: float = Field(default=60, gt=0, le=86_400)

    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("opfd", appauthor=False))
    database_url: SecretStr | None = None
    broker_url: SecretStr | None = None
    retention_days: float = Field(default=7, gt=0)
    job_retention_mb: float = Field(default=1024, gt=0)
    solve_retention_mb: float = Field(default=1024, gt=0)

    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("port", mode="before")
    @classmethod
    def _unless_a_link(cls, value: Any) -> Any:
        return cls.model_fields["port"].default if _is_link(value) else value

    @field_validator("log_level", mode="before")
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
    """The environment's settings, with those of `overrides` that are not None on top."""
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
    """Environment variables that are no setting but look like one, each with the setting that it resembles."""
    known = [name.upper() for name in Settings.model_fields]
    names = [name.upper() for name, value in os.environ.items() if not _is_link(value)]
    given = [name.removeprefix(PREFIX) for name in names if name.startswith(PREFIX)]
    return {
        PREFIX + name: PREFIX + nearest
        for name in given
        if name not in known
        for nearest in difflib.get_close_matches(name, known, n=1, cutoff=0.8)
    }
