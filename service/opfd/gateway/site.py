"""Reads the site file, which names the service, the links, the point table and the timing of the loop."""

import os
import re
import ssl
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from opfd.arguments import options_of
from opfd.gateway.faults import SiteError, read_text
from opfd.schemas.networks import MeasurementOptions
from opfd.schemas.problem import InputError

_DEFAULT_CYCLES = 3  # for how many cycles setpoints and readings last by default
_LONGEST_DEFAULT_SOLVE_S = 10
_BAD_ESCAPE = re.compile("Invalid hex value|Unescaped")  # what tomllib says of a Windows path in double quotes
_BACKSLASH_ADVICE = " If the value has a backslash, as a Windows path does, put it in single quotes."


def _beside_site(path: Path, info: ValidationInfo) -> Path:
    assert info.context
    return Path(info.context["folder"], path)


def _secret(source: Any, info: ValidationInfo) -> str:
    """Fetch a credential from the variable or the file that the site file names. No message may quote it."""
    match source:
        case {"env": str(name)} if len(source) == 1:
            text, where = os.environ.get(name, ""), f"The environment variable {name}"
        case {"file": str(name)} if len(source) == 1:
            try:
                text, where = read_text(_beside_site(Path(name), info)), f"The file {name}"
            except SiteError as error:
                raise ValueError(str(error)) from None
        case _:
            raise ValueError('Keep the secret out of this file, and write { env = "NAME" } or { file = "PATH" }')
    if not text.strip():
        raise ValueError(f"{where} has no value")
    return text.strip()


_File = Annotated[Path, AfterValidator(_beside_site)]
_Secret = Annotated[SecretStr, BeforeValidator(_secret)]
_Port = Annotated[int, Field(ge=1, le=65535)]
_Seconds = Annotated[float, Field(gt=0, le=86_400)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Certificates(_Section):
    ca_file: _File | None = None
    cert_file: _File | None = None
    key_file: _File | None = None

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            # Without a password, OpenSSL would ask on the terminal for that of an encrypted key.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        return context

    @property
    def has_certificates(self) -> bool:
        return bool(self.ca_file or self.cert_file)

    @model_validator(mode="after")
    def _certificates_load(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        try:
            if self.has_certificates:
                self.tls_context()
        except OSError as error:
            raise ValueError(f"Cannot load ca_file, cert_file or key_file: {error.strerror}") from None
        return self


class ServiceSettings(_Certificates):
    url: str = "http://127.0.0.1:8000"
    api_key: _Secret | None = None
    timeout_s: _Seconds = 20
    concurrency: int = Field(default=8, ge=1, le=100)


class MetricsSettings(_Section):
    host: str = "127.0.0.1"
    port: int = Field(ge=0, le=65535)


class LinkSettings(_Section):
    host: str = Field(min_length=1)
    port: _Port
    timeout_s: _Seconds = 5


class ModbusSettings(LinkSettings):
    protocol: Literal["modbus"]
    port: _Port = 502
    word_order: Literal["big", "little"] = "big"


class Iec104Settings(LinkSettings):
    protocol: Literal["iec104"]
    port: _Port = 2404
    interrogation_s: float = Field(default=0, ge=0)
    select_before_operate: bool = False
    command_time_tags: bool = False
    time_zone: ZoneInfo = ZoneInfo("UTC")


class MqttSettings(_Certificates, LinkSettings):
    protocol: Literal["mqtt"]
    tls: bool = False
    username: str | None = None
    password: _Secret | None = None
    client_id: str = ""
    timestamp_key: str = "timestamp"
    quality_key: str = "quality"

    @model_validator(mode="before")
    @classmethod
    def _port_follows_tls(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"port": 8883 if given.get("tls") else 1883} | given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.has_certificates and not self.tls:
            raise ValueError("ca_file and cert_file need tls = true")
        if self.password and not self.username:
            raise ValueError("password needs username")
        return self


class Site(_Section):
    """The site file. docs/reference/gateway.md describes its settings."""

    points: _File
    cycle_s: float = Field(default=30, ge=0.1, le=3600)
    stale_after_s: _Seconds | None = None
    service: ServiceSettings = ServiceSettings()
    metrics: MetricsSettings | None = None
    options: dict[str, Any] = {}
    networks: dict[str, dict[str, Any]] = {}
    links: dict[str, Annotated[ModbusSettings | Iec104Settings | MqttSettings, Field(discriminator="protocol")]]

    @property
    def readings_last_s(self) -> float:
        """The age at which a value is stale, unless its row of the point table has its own."""
        return self.stale_after_s or _DEFAULT_CYCLES * self.cycle_s

    def options_for(self, network: str | None) -> MeasurementOptions:
        """Return the options of a network's posts. Raises InputError."""
        defaults = {
            "valid_for_s": _DEFAULT_CYCLES * self.cycle_s,
            "time_limit_s": min(self.cycle_s / 2, _LONGEST_DEFAULT_SOLVE_S),
            "detail": "setpoints",
            "switches": "held",
        }
        return options_of(MeasurementOptions, defaults | self.options | self.networks.get(network or "", {}))


def read_site(path: Path) -> Site:
    """Read a site file. Raises a SiteError that lists every fault."""
    try:
        site = Site.model_validate(tomllib.loads(read_text(path)), context={"folder": path.parent})
    except tomllib.TOMLDecodeError as error:
        advice = _BACKSLASH_ADVICE if _BAD_ESCAPE.match(str(error)) else ""
        raise SiteError([f"{path.name} is not valid TOML: {error}.{advice}"]) from None
    except ValidationError as error:
        raise SiteError([f"{path.name}, {_explain(fault)}" for fault in error.errors()]) from None
    faults = [f"options: {fault}" for fault in _option_faults(site, None)]
    faults = faults or [f"networks.{name}: {fault}" for name in site.networks for fault in _option_faults(site, name)]
    if faults:
        raise SiteError([f"{path.name}, {fault}" for fault in faults])
    return site


def _option_faults(site: Site, network: str | None) -> list[str]:
    try:
        options = site.options_for(network)
    except InputError as error:
        return [fault.message for fault in error.faults]
    assert options.valid_for_s
    rules = {
        "valid_for_s must be at least twice cycle_s, or setpoints could expire before the next ones arrive.": (
            options.valid_for_s >= 2 * site.cycle_s
        ),
        'The gateway operates no lines or switches, so switches must be "held".': options.switches == "held",
        "time_limit_s must be less than service.timeout_s.": options.time_limit_s < site.service.timeout_s,
        'load_margin_percent needs goal = "envelopes".': options.goal == "envelopes" or not options.load_margin_percent,
    }
    return [rule for rule, holds in rules.items() if not holds]


def _explain(fault: Any) -> str:
    """Describe one of Pydantic's errors without its value, which may be a secret."""
    place = list(map(str, fault["loc"]))
    if place[0] == "links":
        del place[2:3]  # Pydantic puts the protocol after the link's name.
    messages = {
        "extra_forbidden": "There is no such setting",
        "missing": "This setting is required",
        **dict.fromkeys(("union_tag_invalid", "union_tag_not_found"), "Set protocol to modbus, iec104 or mqtt"),
    }
    message = messages.get(fault["type"], fault["msg"].removeprefix("Value error, ").replace("Input ", "It "))
    return f"{'.'.join(place)}: {message.rstrip('.')}."
