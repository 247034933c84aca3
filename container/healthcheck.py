"""The image's health check: exits with 0 if the service in this container is ready."""

import http.client
import os
import ssl
import sys

given = os.environ.get("OPFD_PORT", "")
port = int(given) if given and "://" not in given else 8000  # as in opfd.settings, which is too slow to import here
if os.environ.get("OPFD_TLS_CERT_FILE"):
    # The certificate names the public host and not 127.0.0.1, and this request carries nothing secret.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=4, context=context)
else:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=4)
try:
    connection.request("GET", "/readyz")
    reply = connection.getresponse()
    print(reply.read().decode())
except (OSError, http.client.HTTPException) as error:
    sys.exit(f"No answer on port {port}: {error}")
sys.exit(0 if reply.status == 200 else 1)
