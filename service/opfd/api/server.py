"""`opfd serve`: checks the settings, takes the port and starts the workers, before the slow imports of the API."""

import socket

from opfd.api.keys import Keys, is_loopback
from opfd.logs import log, start_logging
from opfd.settings import Settings, SettingsError, load_settings
from opfd.workers.pool import Lane, Pool


def serve(
    host: str | None = None,
    port: int | None = None,
    workers: int | None = None,
    allow_unauthenticated: bool | None = None,
) -> None:
    """Serves until SIGTERM or Ctrl-C, then drains. None means the setting's value. Raises SettingsError."""
    settings = load_settings(host=host, port=port, workers=workers, allow_unauthenticated=allow_unauthenticated)
    start_logging(settings)
    keys = Keys.from_settings(settings)
    with _listen(settings, anywhere=bool(keys) or settings.allow_unauthenticated) as listener:
        sizes = {Lane.SOLVE: settings.workers, Lane.LOOP: 1, Lane.JOB: settings.job_workers}
        pool = Pool(settings, sizes, eager=Lane.SOLVE)
        try:
            from opfd.api.lifecycle import run

            run(settings, keys, pool, listener)
        finally:
            pool.close()
    log.info("Stopped.")


def _listen(settings: Settings, anywhere: bool) -> socket.socket:
    host = settings.host.strip("[]") or "0.0.0.0"
    try:
        # IPv4 first: that is where most clients look for "localhost".
        family, *_, address = min(socket.getaddrinfo(host, settings.port, type=socket.SOCK_STREAM))
        if anywhere or is_loopback(str(address[0])):
            return socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise SettingsError(f"Cannot listen on {host} port {settings.port}: {cause}.") from None
    raise SettingsError(
        f"Without API keys the service listens on loopback only, and {host} is beyond it. Set OPFD_API_KEYS or "
        "OPFD_API_KEYS_FILE, or let anyone in with --allow-unauthenticated (OPFD_ALLOW_UNAUTHENTICATED=true)."
    )
