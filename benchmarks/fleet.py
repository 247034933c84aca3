"""Runs a utility's networks on PostgreSQL with two replicas, kills one during a batch, and checks that nothing is lost.

    python -m benchmarks.fleet [--networks 10000] [--rounds 10] [--period-s 60] [--batch 1000]

In each round, every network gets one post with all of its loads and available powers. The benchmark starts all that it
needs on loopback, prints the figures for sizing a service, and exits with 1 if a check fails.
"""

import argparse
import asyncio
import contextlib
import random
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime

import orjson
import psutil

from benchmarks.load import Client
from tests.support.servers import Postgres, free_port
from tests.support.service import Service
from tests.support.store import execute
from tests.support.street import four_wire_streets, streets

GRIDS = [*(streets(houses) for houses in (20, 20, 40, 40, 60, 60, 100, 140)), *map(four_wire_streets, (20, 60))]
MARKED_LOADS = 20  # each round gives one of these a q_kvar that no other post repeats, so that its loss would show
ROUTE = "/v1/measurements?detail=setpoints"
ATTEMPTS = 10  # of each post
AT_ONCE = 4  # requests to each replica, while storing the networks and while looking them up
KB, MIB = 1e3, 2**20


class Replica:
    """A service that can be killed and started again on the same port."""

    def __init__(self, folder, **settings):
        self._folder, self._settings = folder, settings | {"port": free_port()}
        self.start()

    def start(self):
        self.service = Service(self._folder, **self._settings).wait_until_ready()
        self.client, self.is_up = Client(self.service.url), True

    def kill(self):
        self.is_up = False
        self.service.kill()

    @property
    def workers(self):
        return self.service.process.children()


class Fleet:
    """The networks, their posts, and what has been acknowledged."""

    def __init__(self, count):
        self.grids = {f"lv-{number}": number // 2 % len(GRIDS) for number in range(count)}
        self.ids = defaultdict(list)  # network: the ids of its acknowledged posts
        self.marks = defaultdict(dict)  # network: load: q_kvar
        self.answers, self.starts = Counter(), Counter()
        self._random = random.Random(1)

    def share(self, replica):
        """Return the networks whose posts go to the first or the second replica."""
        return list(self.grids)[replica::2]

    def begin_round(self, number):
        self.timestamp, self.starts = datetime.now(UTC).isoformat(), Counter()
        self._mark = {"id": f"house{number % MARKED_LOADS}", "q_kvar": 0.21 + number / 1000}
        self._readings = [self._measure(grid) for grid in GRIDS]

    def _measure(self, grid):
        tables = {
            table: [{"id": x["id"], key: round(x[key] * self._random.uniform(0.98, 1), 3)} for x in grid[table]]
            for table, key in (("loads", "p_kw"), ("devices", "p_max_kw"))
        }
        tables["loads"].append(self._mark)
        return {name: orjson.Fragment(orjson.dumps(rows)) for name, rows in tables.items()}

    def batch(self, names):
        posts = [{"network_id": name, "timestamp": self.timestamp} | self._readings[self.grids[name]] for name in names]
        return orjson.dumps({"posts": posts})

    def note(self, content):
        """Note the answer to a batch, and return the networks whose posts have to be sent again."""
        rows = orjson.loads(content)["results"]
        for row in rows:
            result = row.get("result")
            self.answers[result["status"] if result else row["code"]] += 1
            if result:
                self.ids[row["network_id"]].append(result["id"])
                self.marks[row["network_id"]][self._mark["id"]] = self._mark["q_kvar"]
                self.starts[result["runs"][0]["purpose"]] += 1
        return [row["network_id"] for row in rows if row["code"] == 503]


class Run:
    def __init__(self, arguments, postgres, url, replicas):
        self.arguments, self.url, self.replicas = arguments, url, replicas
        self.fleet = Fleet(arguments.networks)
        self.applied_at_kill = None
        self._postgres = psutil.Process(postgres.pid)

    async def for_each_network(self, visit):
        async def work(replica, names):
            for name in names:
                await visit(replica.client, name)

        shares = [(replica, iter(self.fleet.share(at))) for at, replica in enumerate(self.replicas)]
        await asyncio.gather(*(work(*share) for share in shares * AT_ONCE))

    async def store_networks(self):
        bodies = [orjson.dumps(grid) for grid in GRIDS]

        async def put(client, name):
            status, _, content = await client.ask("PUT", f"/v1/networks/{name}", bodies[self.fleet.grids[name]])
            assert status == 201, content

        await self.for_each_network(put)

    async def start_workers(self):
        """Post to a few networks until every worker has started, so that the first round does not pay for that."""
        for at, replica in enumerate(self.replicas):
            is_last = False
            while not is_last:
                is_last = bool(replica.service.workers("loop"))
                self.fleet.begin_round(0)
                await replica.client.ask("POST", ROUTE, self.fleet.batch(self.fleet.share(at)[: 2 * len(GRIDS)]))
                await asyncio.sleep(0.5)

    async def send(self, at, names):
        """Send a batch until each post is answered, to the other replica while its own is down. Return the seconds."""
        began = time.perf_counter()
        for _ in range(ATTEMPTS):
            replica = self.replicas[at if self.replicas[at].is_up else 1 - at]
            try:
                status, _, content = await replica.client.ask("POST", ROUTE, self.fleet.batch(names))
            except (OSError, EOFError):
                self.fleet.answers["batches cut off"] += 1
                continue
            if status != 200:
                self.fleet.answers[status] += len(names)
            elif not (names := self.fleet.note(content)):
                break
            await asyncio.sleep(1)
        return time.perf_counter() - began

    async def kill_during(self, names):
        """Kill the second replica once a tenth of this batch is in the database, and then start it again."""
        listed = ", ".join(f"'{name}'" for name in names)
        query = f"SELECT count(*) FROM networks WHERE timestamp = '{self.fleet.timestamp}' AND id IN ({listed})"
        while (applied := (await asyncio.to_thread(execute, self.url, query))[0][0]) < len(names) / 10:
            await asyncio.sleep(0.01)
        self.replicas[1].kill()
        self.applied_at_kill = applied, len(names)
        await asyncio.to_thread(self.replicas[1].start)

    async def play_round(self, number, with_kill):
        """Return the seconds that each batch took. Each replica gets one batch at a time."""

        async def send_all(at):
            return [await self.send(at, names) for names in batches[at]]

        size, shares = self.arguments.batch, [self.fleet.share(at) for at in (0, 1)]
        batches = [[names[start : start + size] for start in range(0, len(names), size)] for names in shares]
        self.fleet.begin_round(number)
        killing = [self.kill_during(batches[1][len(batches[1]) // 2])] if with_kill else []
        first, second, *_ = await asyncio.gather(send_all(0), send_all(1), *killing)
        return first + second

    def cpu_s(self):
        """Return the CPU time that each part has used. That of PostgreSQL includes its processes that have ended."""

        def total(processes):
            seconds = 0.0
            for process in processes:
                with contextlib.suppress(psutil.NoSuchProcess):
                    seconds += sum(process.cpu_times()[:4])
            return seconds

        return {
            "workers": total(worker for replica in self.replicas for worker in replica.workers),
            "API": total(replica.service.process for replica in self.replicas),
            "PostgreSQL": total([self._postgres, *self._postgres.children()]),
        }

    def worker_bytes(self):
        return [worker.memory_info().rss for replica in self.replicas for worker in replica.workers]

    def wal_bytes(self):
        return float(execute(self.url, "SELECT pg_current_wal_lsn() - '0/0'")[0][0])

    async def play(self):
        """Play the rounds, and print a line for each. Return how many warm rounds took longer than the period."""
        arguments, idle, cpu_ms, seconds, late = self.arguments, self.worker_bytes(), [], [], 0
        kill_round, began = arguments.rounds * 2 // 3, time.monotonic()
        for number in range(arguments.rounds):
            before, wal, start = self.cpu_s(), self.wal_bytes(), time.monotonic()
            took = await self.play_round(number, number == kill_round)
            took_s, starts = time.monotonic() - start, self.fleet.starts
            late += took_s > arguments.period_s and number not in (0, kill_round, kill_round + 1)
            line = f"Round {number + 1}: {took_s:.1f} s, {starts['warm'] / starts.total():.1%} warm"
            print(line + (", with the kill" if number == kill_round else ""), flush=True)
            await asyncio.sleep(began + (number + 1) * arguments.period_s - time.monotonic())
            if number < kill_round:
                cpu_ms.append({part: (now - before[part]) * 1e3 for part, now in self.cpu_s().items()})
                seconds += took if number else []
                full, wal = self.worker_bytes(), self.wal_bytes() - wal
                steady = starts["warm"] / starts.total(), wal / arguments.networks
        self._print_costs(cpu_ms, seconds, *steady)
        self._print_memory(idle, full)
        return late

    def _print_costs(self, cpu_ms, seconds, warm, wal):
        count = self.arguments.networks
        for name, rounds in (("first", cpu_ms[:1]), ("later", cpu_ms[1:])):
            each = {part: statistics.median(one[part] for one in rounds) / count for part in rounds[0]}
            parts = ", ".join(f"{part} {ms:.2f}" for part, ms in each.items())
            print(f"CPU for a {name} post: {sum(each.values()):.2f} ms ({parts})")
        size = min(self.arguments.batch, count // 2)
        print(f"Batch of {size:,} later posts: median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s")
        print(f"Warm starts in the round before the kill: {warm:.1%}")
        print(f"Write-ahead log for a post: {wal / KB:.1f} kB")

    def _print_memory(self, idle, full):
        print(f"Memory of a worker: {statistics.mean(idle) / MIB:.0f} MiB idle, at most {max(full) / MIB:.0f} MiB")
        print(f"Memory for a kept network: {(sum(full) - sum(idle)) / self.arguments.networks / MIB:.2f} MiB")
        print(f"Memory of an API process: {self.replicas[0].service.process.memory_info().rss / MIB:.0f} MiB")

    def print_storage(self):
        for what, counted, *others in (
            ("a full record", "jobs", "job_inputs", "job_results"),
            ("an entry of the history", "network_history"),
            ("a network", "networks", "network_snapshots", "network_outcomes"),
        ):
            size = " + ".join(f"pg_total_relation_size('{table}')" for table in (counted, *others))
            [(total, count)] = execute(self.url, f"SELECT {size}, count(*) FROM {counted}")
            print(f"Disk for {what}: {total / count / KB:.2f} kB ({count:,} of them)")

    async def count_lost(self):
        """Look up every acknowledged post through the API. Return the number that has left no trace or no reading."""
        lost = set()

        async def look_up(client, name):
            async def get(part):
                return orjson.loads((await client.ask("GET", f"/v1/networks/{name}{part}"))[2])

            ids, marks = self.fleet.ids[name], self.fleet.marks[name]
            kept = {entry["id"] for entry in (await get("/history?limit=1000"))["history"]}
            lost.update(set(ids) - kept)
            stored = {load["id"]: load["q_kvar"] for load in (await get(""))["loads"]}
            lost.update((name, load) for load, q_kvar in marks.items() if stored[load] != q_kvar)
            if ids and (await get("/setpoints"))["id"] != ids[-1]:
                lost.add((name, "setpoints"))

        for replica in self.replicas:
            replica.client.close()
            replica.client = Client(replica.service.url)  # the old connections may have been idle for too long
        await self.for_each_network(look_up)
        return len(lost)

    async def whole(self):
        """Run the benchmark, and return the checks that failed."""
        await self.store_networks()
        await self.start_workers()
        late = await self.play()
        self.print_storage()
        lost, answers = await self.count_lost(), self.fleet.answers
        acknowledged, wanted = sum(map(len, self.fleet.ids.values())), self.arguments.networks * self.arguments.rounds
        print("Answers: " + ", ".join(f"{count:,} x {name}" for name, count in answers.most_common()))
        print("The replica was killed with at least {:,} of a batch's {:,} posts stored".format(*self.applied_at_kill))
        print(f"Lost: {lost:,} of {acknowledged:,} acknowledged posts")
        for replica in self.replicas:
            replica.client.close()
        checks = {
            "nothing lost": not lost,
            "every post answered, and optimal": answers["optimal"] == acknowledged == wanted,
            "the kill cut off a batch": answers["batches cut off"],
            "each warm round within its period": not late,
        }
        return [name for name, holds in checks.items() if not holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--networks", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=10, help="from 3 to 500")
    parser.add_argument("--period-s", type=float, default=60)
    parser.add_argument("--batch", type=int, default=1000, help="the posts in one request")
    parser.add_argument("--workers", type=int, default=1, help="OPFD_WORKERS of each replica")
    parser.add_argument("--kept-models-mb", type=int, default=2048, help="OPFD_KEPT_MODELS_MB")
    arguments = parser.parse_args()
    if not 3 <= arguments.rounds <= 500 or arguments.networks < 4 * len(GRIDS):
        parser.error(f"It takes 3 to 500 rounds, and at least {4 * len(GRIDS)} networks.")
    with contextlib.ExitStack() as held:
        folder, postgres = held.enter_context(tempfile.TemporaryDirectory()), held.enter_context(Postgres(fsync=True))
        url, replicas = postgres.new_database(), []
        # One replica keeps every record, without retention, so that the run shows the size of both kinds.
        for records in ("all", "trouble"):
            sizes = {"workers": arguments.workers, "kept_models_mb": arguments.kept_models_mb}
            replicas.append(Replica(folder, database_url=url, post_records=records, solve_retention_mb=1e6, **sizes))
            held.callback(replicas[-1].kill)
        failed = asyncio.run(Run(arguments, postgres, url, replicas).whole())
    print("Failed: " + "; ".join(failed) if failed else "All checks hold.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
