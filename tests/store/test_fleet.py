"""The list of networks: its order by trouble, its filter by name, and its counts."""

import pytest
from pydantic import ValidationError

from opfd.schemas.networks import NetworkPage, NetworkQuery
from opfd.store import fleet, networks
from opfd.store.tables import new_id
from tests.support.fleet import add_networks, outcome
from tests.support.store import Store


def test_the_list_is_sorted_by_trouble_filtered_by_name_and_counted(database_url):
    by_trouble = {
        "z cut off": outcome(unserved_kw=3.0),
        "x stalled": outcome("stalled"),
        "y infeasible": outcome("infeasible"),
        "w silent": outcome(valid_for_s=-5),
        "v abandoned": outcome("infeasible", valid_for_s=-1e6),
        "u new": None,
        "Östra 100%": outcome(warnings=1),
        "a.b (c_d\\": outcome(),
    }
    with Store(database_url) as store:
        store(add_networks, by_trouble)

        def listed(**query):
            page = NetworkPage.model_validate(store(fleet.page, NetworkQuery(order="trouble", limit=3, **query)))
            later = listed(**query | {"cursor": page.next_cursor}) if page.next_cursor else []
            return [row.id for row in page.networks] + later

        assert listed() == list(by_trouble)
        assert listed(name="öSTRA") == listed(name="%") == ["Östra 100%"]
        assert listed(name=".") == listed(name="_") == listed(name="B (C_D\\") == ["a.b (c_d\\"]
        assert listed(name="ab", status="infeasible", expired=True) == ["v abandoned"]
        assert "counts" not in store(fleet.page, NetworkQuery())
        assert store(fleet.page, NetworkQuery(counts=True, expired=False, limit=1))["counts"] == {
            "total": 8,
            "matching": 5,
            "in_trouble": 5,
            "without_result": 1,
            "by_status": {"optimal": 4, "infeasible": 2, "stalled": 1},
            "expired": 2,
        }


def test_what_the_latest_post_has_found_of_the_state_counts_as_trouble(database_url):
    def post(name, found=None, **state):
        update = networks.Update(new_id(), "2026-06-21T12:00:00Z", b"")
        advance = networks.Advance(name, store(networks.version, name), update, found, state)
        assert store(networks.advance, [advance], 0) == [True]

    def listed():
        page = store(fleet.page, NetworkQuery(order="trouble", counts=True))
        return [(row["id"], row["state_within_limits"]) for row in page["networks"]], page["counts"]["in_trouble"]

    with Store(database_url) as store:
        store(add_networks, {"a": outcome(), "b": outcome(), "c": None, "d": outcome()})
        post("b", within_limits=True, unserved_kw=0.0)
        post("c", within_limits=False, unserved_kw=0.0)
        post("d", within_limits=True, unserved_kw=2.0)
        assert listed() == ([("d", True), ("c", False), ("a", None), ("b", True)], 2)
        post("d", networks.Outcome(**outcome()))
        post("c", within_limits=True, unserved_kw=0.0)
        assert listed() == ([("c", True), ("a", None), ("b", True), ("d", None)], 0)


def test_a_cursor_of_the_other_order_is_refused():
    with pytest.raises(ValidationError, match="next_cursor of a page in that order"):
        NetworkQuery(order="trouble", cursor="village")
