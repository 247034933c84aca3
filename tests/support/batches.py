"""Stores networks on a service, and posts batches to them."""

import json

from opfd.schemas.batches import BatchResult


def at(second):
    return f"2025-06-21T12:00:{second:02}Z"


def reading(network_id, second, p_kw=2.0, house=0):
    return {"network_id": network_id, "timestamp": at(second), "loads": [{"id": f"house{house}", "p_kw": p_kw}]}


def batch(http, posts, **options):
    reply = http.post("/v1/measurements", content=json.dumps({"posts": posts}), params=options).raise_for_status()
    BatchResult(**reply.json())
    return reply.json()["results"]


def stored(http, network_id, *snapshots):
    names = [f"{network_id}-{number}" for number in range(len(snapshots))]
    for name, snapshot in zip(names, snapshots, strict=True):
        http.put(f"/v1/networks/{name}", json=snapshot).raise_for_status()
    return names
