"""Runs a command while a fresh service is up. The argument URL stands for its address."""

import subprocess
import sys

from examples.local_service import local_service

with local_service(workers=2) as url:
    code = subprocess.call([url if argument == "URL" else argument for argument in sys.argv[1:]])
sys.exit(code)
