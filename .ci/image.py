"""Builds the image, starts it as its user, and posts a grid: `PYTHONPATH=. python3 .ci/image.py`.

Buildah builds it on a base made from Debian's packages, so no registry is needed. Where buildah cannot run, the
Dockerfile's steps are carried out in a folder instead. Only the standard library is needed.
"""

import contextlib
import json
import os
import platform
import shlex
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path
from string import Template

from tests.support import dockerfile
from tests.support.dockerfile import ROOT

KEY = os.urandom(16).hex()
PIP_SETTINGS = ("/etc/pip.conf", "/etc/ssl/certs/ca-certificates.crt")  # so that pip reaches what it reaches here


def output(*command, **options):
    return subprocess.check_output(command, text=True, **options).strip()


class Image:
    def __init__(self, folder, cleanup):
        """Makes the base and runs a command in it. Raises OSError or CalledProcessError where that cannot be done."""
        self._buildah = ["buildah", "--root", folder / "images", "--runroot", folder / "run"]
        container = output(*self._buildah, "from", "scratch")
        cleanup.callback(output, *self._buildah, "rm", "--all")
        self._run = [*self._buildah, "run", "--isolation", "chroot"]
        release, files = platform.freedesktop_os_release()["VERSION_CODENAME"], folder / "base.tar"
        output(
            "mmdebstrap", "--quiet", "--variant=essential", "--include=libstdc++6,passwd,python3-venv", release, files
        )
        output(*self._buildah, "add", "--quiet", container, files, "/")
        for name in filter(os.path.exists, PIP_SETTINGS):
            output(*self._buildah, "copy", "--quiet", container, name, name)
        output(*self._buildah, "config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
        output(*self._run, container, "true")
        output(*self._buildah, "commit", "--quiet", "--rm", "--format", "docker", container, "localhost/base")

    def build(self):
        options = ["--isolation", "chroot", "--pull-never", "--format", "docker", "--build-arg", "BASE=localhost/base"]
        subprocess.run([*self._buildah, "build", *options, "--tag", "localhost/opfd", ROOT], check=True)
        config = json.loads(output(*self._buildah, "inspect", "localhost/opfd"))["Docker"]["config"]
        self.entry_point, self.default = config["Entrypoint"], config["Cmd"]
        self.health_check = config["Healthcheck"]["Test"][1:]
        self._container = output(*self._buildah, "from", "--pull-never", "localhost/opfd")
        assert output(*self.command(["id", "--user"])) == "10001"

    def command(self, words, **variables):
        return [*self._run, *(f"--env={name}={value}" for name, value in variables.items()), self._container, *words]


class Steps:
    """The Dockerfile without a container: its paths lie in a folder, and its user is whoever runs this."""

    def __init__(self, folder):
        self._root, self._variables = folder / "root", {"PATH": os.environ["PATH"]}

    def build(self):
        arguments, last = {}, {}
        for stage, keyword, text in dockerfile.instructions():
            last[keyword] = text = self._moved(text)
            if keyword in ("ARG", "ENV"):
                pairs = shlex.split(Template(text).substitute(arguments | self._variables))
                (arguments if keyword == "ARG" else self._variables).update(pair.split("=", 1) for pair in pairs)
            elif keyword == "WORKDIR":
                Path(text).mkdir(parents=True)
            elif keyword == "COPY" and stage == "build":
                dockerfile.copy(text, Path(last["WORKDIR"]))
            elif keyword == "RUN" and stage == "build":
                subprocess.run(text, shell=True, cwd=last["WORKDIR"], env=os.environ | self._variables, check=True)
        self.entry_point, self.default = json.loads(last["ENTRYPOINT"]), json.loads(last["CMD"])
        self.health_check = json.loads(last["HEALTHCHECK"].partition("CMD")[2])

    def command(self, words, **variables):
        settings = (f"{name}={value}" for name, value in (self._variables | variables).items())
        return ["env", "--ignore-environment", f"--chdir={self._root}/data", *settings, *words]

    def _moved(self, text):
        for path in ("/opt/opfd", "/source", "/data"):
            text = text.replace(path, f"{self._root}{path}")
        return text


def check_files(image):
    listing = (
        "import opfd, pathlib; r = pathlib.Path(opfd.__path__[0]); [print(p.relative_to(r)) for p in r.rglob('*')]"
    )
    installed = set(output(*image.command(["python3", "-I", "-c", listing])).splitlines())
    tracked = set(output("git", "ls-files", cwd=ROOT / "service" / "opfd").splitlines())
    assert tracked
    assert tracked <= installed, f"not installed: {tracked - installed}"


def check_command(image):
    solve = image.command([*image.entry_point, "solve", "-", "--json", "--report", "report.html"])
    for name in ("village.json", "four-wire.dss"):
        solved = subprocess.run(solve, input=(ROOT / "examples" / name).read_text(), text=True, capture_output=True)
        assert (solved.returncode, solved.stderr) == (0, ""), solved.stderr  # it would say if it compiled
        assert json.loads(solved.stdout)["status"] == "optimal"
    unguarded = subprocess.run(image.command(image.entry_point + image.default), capture_output=True, timeout=60)
    assert b"Without API keys" in unguarded.stderr


def check_service(image):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = {"OPFD_HOST": "127.0.0.1", "OPFD_PORT": port, "OPFD_API_KEYS": KEY, "OPFD_WORKERS": 1}

    def is_healthy():
        return subprocess.run(image.command(image.health_check, **settings), capture_output=True).returncode == 0

    assert not is_healthy()
    # Buildah would answer a signal by killing the service, so the signal goes to the service's own process.
    serve = image.command(["sh", "-c", 'echo $$; exec "$@"', "sh", *image.entry_point, *image.default], **settings)
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as service:
        pid = int(service.stdout.readline())
        try:
            wait_for(is_healthy)
            check_routes(f"http://127.0.0.1:{port}")
            backup = subprocess.check_output(image.command([*image.entry_point, "backup", "-"]))
            subprocess.run(image.command([*image.entry_point, "restore", "-"]), input=backup, check=True)
        finally:
            if service.poll() is None:
                os.kill(pid, signal.SIGTERM)
    assert service.returncode == 0


def check_routes(url):
    def ask(method, path, example=None):
        body = example and (ROOT / "examples" / example).read_bytes()
        request = urllib.request.Request(url + path, body, {"authorization": f"Bearer {KEY}"}, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as reply:
            return json.load(reply) if reply.headers.get_content_subtype() == "json" else reply.read()

    assert ask("POST", "/v1/solve", "village.json")["status"] == "optimal"
    job = ask("POST", "/v1/jobs", "village.json")["id"]
    assert wait_for(lambda: ask("GET", f"/v1/jobs/{job}")["result"])["status"] == "optimal"
    ask("PUT", "/v1/networks/village", "village.json")
    assert ask("POST", "/v1/networks/village/measurements", "village-measurements.json")["status"] == "optimal"
    assert b"<html" in ask("GET", "/")
    assert b"<html" in ask("GET", "/docs")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return value


def main():
    with tempfile.TemporaryDirectory(prefix="opfd-image-") as name, contextlib.ExitStack() as cleanup:
        try:
            image = Image(Path(name), cleanup)
        except (OSError, subprocess.CalledProcessError) as error:
            print(
                f"Buildah cannot run here, so the Dockerfile's steps are carried out in a folder. {error}", flush=True
            )
            image = Steps(Path(name))
        image.build()
        for check in (check_files, check_command, check_service):
            check(image)
    how = "built by buildah" if isinstance(image, Image) else "carried out without a container"
    print(f"The Dockerfile, {how}, gives an opfd that solves by command, request, job and measurements.")


if __name__ == "__main__":
    main()
