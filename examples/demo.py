"""`make demo`: starts the service, posts the village at midday, prints the setpoints and stops."""

import sys
from pathlib import Path

from examples.local_service import local_service
from opfd.cli.verdict import describe_result
from opfd.client import Client

VILLAGE = Path(__file__).with_name("village.json")


def main() -> int:
    with local_service() as url, Client(url, trust_env=False) as client:
        print(f"Posting examples/{VILLAGE.name} to {url}/v1/solve\n")
        result = client.solve(VILLAGE)
    print(*describe_result(result), sep="\n")
    print("\nThe service has stopped. `make serve` keeps it running.")
    return 0 if result.status == "optimal" else 1


if __name__ == "__main__":
    sys.exit(main())
