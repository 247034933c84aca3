"""A loopback proxy that stands for the link between a browser and the service, and that can hang."""

import contextlib
import socket
import socketserver
import threading
from urllib.parse import urlsplit


class Link(socketserver.ThreadingTCPServer):
    """While `hangs` is set, a connection that carries anything falls silent for good, but stays open."""

    daemon_threads = True

    def __init__(self, service_url):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.service_port, self.hangs, self.swallowed = urlsplit(service_url).port, False, 0
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Connection(socketserver.BaseRequestHandler):
    is_dead = False

    def handle(self):
        with socket.create_connection(("127.0.0.1", self.server.service_port)) as service:
            threading.Thread(target=self.carry, args=(service, self.request), daemon=True).start()
            self.carry(self.request, service)

    def carry(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65_536):
                self.is_dead |= self.server.hangs
                if self.is_dead:
                    self.server.swallowed += 1
                else:
                    target.sendall(data)
            if not self.is_dead:
                target.shutdown(socket.SHUT_WR)
