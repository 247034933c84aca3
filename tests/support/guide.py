"""Follows a page of the guide as a reader would, and compares the output that it shows with the real one.

A `console` block holds commands, each after `$ `, and their output. A `sh` block holds commands that a test cannot run.
Any other block is a file that the reader saves, and the sentence before it ends with "as `NAME`:".
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.manual import ROOT
from tests.support.service import FIRST_START_S, die_with_the_tests, environment, wait_until

BLOCK = re.compile(r"(?:as\s+`([\w.-]+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
# A command goes on after a backslash, or to the end of its here-document.
COMMAND_AND_OUTPUT = re.compile(r"((?:.*\\\n)*(?:.*<<EOF\n(?s:.*?)\nEOF|.*))\n((?s:.*))")

GAP = "..."
VARYING = {
    "TIMESTAMP": r"\d{4}-?\d\d-?\d\dT[\d:.]+Z",
    "ID": r"\b[0-9a-f]{32}\b",
    "TIMING": r"[\d,.]+ ms\b",
}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{re.escape(GAP)}|{NUMBER.pattern}|\w[\w-]*|\S")


def matches(shown, real):
    """Tell whether `shown` is the real output, apart from spacing, what varies, last digits and gaps marked `...`."""
    real = _tokens(real)
    ends = {0}  # the places in the real output up to which it can be matched so far
    for token in _tokens(shown):
        if token == GAP:
            ends = set(range(min(ends, default=len(real) + 1), len(real) + 1))
        else:
            ends = {end + 1 for end in ends if end < len(real) and _agree(token, real[end])}
    return len(real) in ends


def _tokens(text):
    for name, pattern in VARYING.items():
        text = re.sub(pattern, name, text)
    return TOKEN.findall(text)


def _agree(shown, real):
    """A number with two or more decimals may be off by one in the last. Other numbers must be exact."""
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(real)):
        return shown == real
    decimals = len(shown.partition(".")[2])
    return abs(float(shown) - float(real)) <= (1.01 * 10**-decimals if decimals >= 2 else 0)


def commands_left_out(text):
    blocks = [body for _, language, body in BLOCK.findall(text) if language == "sh"]
    return "".join(blocks).replace("\\\n", " ").splitlines()


class Reader(contextlib.ExitStack):
    """Works in `folder`, which gets a copy of the examples. Port 8000 stands for `port`, or for that of a service that
    the page starts itself."""

    def __init__(self, folder, port):
        super().__init__()
        shutil.copytree(ROOT / "examples", folder / "examples")
        self.folder, self.port = folder, port
        self.variables = environment(port=0, workers=1, data_dir=folder / "default-data") | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "127.0.0.1",
        }

    def follow(self, text):
        for name, language, body in BLOCK.findall(text):
            if language == "console":
                before, *steps = re.split(r"(?m)^\$ ", body)
                assert not before, f"This output has no command:\n{before}"
                for step in steps:
                    self._check(*COMMAND_AND_OUTPUT.fullmatch(step).groups())
            elif language != "sh":
                assert name, f"This block is neither run nor saved:\n{body}"
                (self.folder / name).write_text(self._local(body), encoding="utf-8")

    def _check(self, command, shown):
        run = self._serve if "opfd serve" in command else self._run
        real = run(self._local(command))
        assert matches(self._local(shown), real), f"$ {command}\nThe page shows:\n{shown}\nThe output is:\n{real}"

    def _local(self, text):
        return text.replace("0.0.0.0", "127.0.0.1").replace(":8000", f":{self.port}")

    def _start(self, command, output):
        return subprocess.Popen(
            ["bash", "-c", command],
            cwd=self.folder,
            env=self.variables,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            preexec_fn=die_with_the_tests,
        )

    def _run(self, command):
        process = self._start(command, subprocess.PIPE)
        output, _ = process.communicate()
        assert output or process.returncode == 0, f"$ {command}\nIt failed without a message."
        return output

    def _serve(self, command):
        """Stop the page's last service, start this one, and return its log up to the moment when it is ready."""
        self.close()
        log = self.folder / "service.log"
        with log.open("w") as output:
            process = self.enter_context(self._start(f"exec env {command}", output))
        self.callback(process.terminate)
        wait_until(lambda: process.poll() is not None or re.search(r'"Ready\.".*\n', log.read_text()), FIRST_START_S)
        assert process.poll() is None, f"$ {command}\n{log.read_text()}"
        self.port = re.search(r"Listening on \S+?:(\d+)", log.read_text())[1]
        return log.read_text()
