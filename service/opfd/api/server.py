"""`opfd serve`. It checks the settings, opens the port and starts the workers before the API's slow imports."""

import contextlib
import resource
import socket

from opfd.api.keys import Keys, is_loopback
from opfd.logs import log, start_logging
from opfd.settings import Settings, SettingsError, load_settings
from opfd.workers.pool import Pool
from opfd.workers.queues import Lane


def serve(
    host: str | None = None,
    port: int | None = None,
    workers: int | None = None,
    allow_unauthenticated: bool | None = None,
) -> None:
    """Serve until SIGTERM or Ctrl-C, then let running work finish. Raises SettingsError.

    An argument that is None takes its value from the settings.
    """
    settings = load_settings(host=host, port=port, workers=workers, allow_unauthenticated=allow_unauthenticated)
    start_logging(settings)
    keys = Keys.from_settings(settings)
    _allow_many_connections()
    with _listen(settings, anywhere=bool(keys) or settings.allow_unauthenticated) as listener:
        sizes = {Lane.SOLVE: settings.workers, Lane.LOOP: 1, Lane.JOB: settings.job_workers}
        sizes[Lane.SLOW] = settings.slow_workers or settings.workers
        pool = Pool(settings, sizes, eager=Lane.SOLVE)
        try:
            from opfd.api.lifecycle import run

            run(settings, keys, pool, listener)
        finally:
            pool.close()
    log.info("Stopped.")


def _allow_many_connections() -> None:
    """Raise the limit on open files as far as the system allows. It is often 1,024, and each waiting post needs one."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _listen(settings: Settings, anywhere: bool) -> socket.socket:
    """Open the listening socket. The address must be a loopback address unless `anywhere` is true."""
    host = settings.host.strip("[]") or "0.0.0.0"
    try:
        # Prefer IPv4, because that is where most clients look for "localhost".
        family, *_, address = min(socket.getaddrinfo(host, settings.port, type=socket.SOCK_STREAM))
        if anywhere or is_loopback(str(address[0])):
            return socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise SettingsError(f"Cannot listen on {host} port {settings.port}: {cause}.") from None
    raise SettingsError(
        f"Without API keys the service listens only on loopback addresses, and {host} is not one. Set OPFD_API_KEYS or "
        "OPFD_API_KEYS_FILE, or let anyone in with --allow-unauthenticated (OPFD_ALLOW_UNAUTHENTICATED=true)."
    )
