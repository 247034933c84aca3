"""Each protocol against a real peer, whose link is cut and which is restarted."""

import shutil
import subprocess

import pytest

from tests.gateway.peers.processes import Cable, Iec104Station, ModbusDevice, Mosquitto
from tests.gateway.rig import FALLBACK_KW, NOON, farm
from tests.support.servers import free_port, self_signed
from tests.support.service import wait_until

# The peer, the address that it knows for a reading and for a command, and the start of the rows for both.
PROTOCOLS = {
    "modbus": (ModbusDevice, 0, 100, "holding 0,float32", "holding 100,float32", ""),
    "iec104": (Iec104Station, 101, 201, "101,float", "201,float", "7"),
    "mqtt": (Mosquitto, "in/sun", "out/roof", "in/sun,text", "out/roof,text", ""),
}


def rows_for(protocol):
    *_, reading, command, station = PROTOCOLS[protocol]
    return [
        f"peer,{reading},read,NET,devices,roof,p_max_kw,,,,{station}",
        f"peer,{command},write,NET,setpoints,roof,p_kw,{FALLBACK_KW},,,{station}",
    ]


def link_to(protocol, port, **settings):
    return {"peer": {"protocol": protocol, "port": port, **settings}}


def when(site, condition):
    """Run cycles, nearly without advancing the clock, until what a peer has sent has arrived."""
    wait_until(lambda: (site.cycle(0.001), condition())[1], timeout_s=20)


def posted_value(site, table, field):
    return site.posted(table)[0].get(field, site.posted(table)[0].get("quality"))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_control_resumes_after_each_kind_of_outage(protocol, rig):
    make_peer, reading, command, *_ = PROTOCOLS[protocol]
    with make_peer() as peer, Cable(peer.port) as cable:
        site = rig(rows_for(protocol), link_to(protocol, cable.port, timeout_s=0.4))

        def regain_control(available_kw):
            def is_followed():
                peer.set(reading, available_kw)
                return site.cycle() == "fresh" and peer.commanded(command) == pytest.approx(available_kw)

            wait_until(is_followed)
            assert site.metric("link_up", link="peer") == 1

        regain_control(10)
        for available_kw, cut in enumerate(({"in"}, {"out"}, {"in", "out"}), 14):
            cable.cut = cut
            assert site.cycle(after_s=31) == "fall-back"
            assert site.metric("link_up", link="peer") == 0
            assert site.posted("devices") == [{"id": "roof", "quality": "stale"}]
            cable.cut = set()
            regain_control(available_kw)

        peer.crash()
        assert site.cycle(after_s=31) == "fall-back"
        peer.start()
        wait_until(lambda: (site.cycle(), peer.commanded(command))[1] == FALLBACK_KW)
        regain_control(20)


def test_a_silent_station_costs_one_time_out_for_reading_and_one_for_the_fall_back(rig, device):
    rows = [
        row.replace("NET", f"farm-{n}").replace("100", str(100 + 2 * n)) for n in range(9) for row in rows_for("modbus")
    ]
    with Cable(device.port) as cable:
        cable.cut = {"in"}
        site = rig([*rows_for("modbus")[:1], *rows], link_to("modbus", cable.port, timeout_s=0.2))
        site.cycle()
        assert (cable.connections, site.metric("writes_total", link="peer", outcome="failed")) == (2, 9)


def test_modbus_reads_and_writes_every_type_in_either_word_order(rig, device):
    device.set_words(20, 0x8001, 0x8000, 0xFFFE, 0x0001, 0x0000, 0x4120)
    loads = [{"id": name, "bus": "farm", "p_kw": 0} for name in "abcde"]
    rows = [
        "peer,holding 20,int16,read,NET,loads,a,p_kw,,0.0001,,,,-1,1",
        "peer,holding 21,int16,read,NET,loads,b,p_kw,,,no",
        "peer,holding 22,uint32,read,NET,loads,c,p_kw,,0.00001",
        "peer,holding 24,float32,read,NET,loads,d,p_kw",
        "peer,input 5000,float64,read,NET,loads,e,p_kw,,,no",
        "peer,discrete 3,bit,read,NET,lines,lane,in_service,,,,,,-1,1",
        "peer,holding 100,int32,write,NET,setpoints,roof,p_kw,5,0.0001,,,,-",
        "peer,coil 7,bit,write,NET,control,,active,0",
    ]
    site = rig(rows, link_to("modbus", device.port, word_order="little"), grid=farm(loads=loads))
    assert site.cycle() == "fresh"
    values = {row["id"]: row.get("p_kw", row.get("quality")) for row in site.posted("loads")}
    assert values == {"a": 4.2767, "b": "invalid", "c": 1.3107, "d": 10, "e": "stale"}
    assert site.posted("lines")[0]["in_service"] is True
    low, high = device.words(100, 2)
    assert (high << 16 | low) - 2**32 == pytest.approx(-site.setpoint().p_kw * 1e4, abs=1)
    with device.client() as client:
        assert client.read_coils(7).bits[0]


def test_modbus_splits_what_one_request_cannot_carry(rig, device):
    roofs = [{"id": f"roof-{n}", "bus": "farm", "s_max_kva": 1, "pf_min": 1} for n in range(70)]
    rows = [f"peer,holding {200 + 2 * n},float32,read,NET,devices,roof-{n},p_max_kw" for n in range(70)]
    rows += [f"peer,holding {400 + 2 * n},float32,write,NET,setpoints,roof-{n},p_kw,0" for n in range(70)]
    device.set(338, 0.75)
    assert rig(rows, link_to("modbus", device.port), grid=farm(devices=roofs)).cycle() == "fresh"
    assert device.commanded(538) == pytest.approx(0.75)


@pytest.fixture(scope="module")
def station():
    with Iec104Station() as running:
        yield running


def test_iec104_reads_and_writes_every_type(rig, station):
    for address, value in ((101, 12), (103, 1500), (104, 0.5), (105, 1), (106, 2), (107, -1)):
        station.set(address, value)
    rows = [
        *rows_for("iec104"),
        "peer,103,scaled,read,NET,loads,dairy,p_kw,,0.001,,7",
        "peer,104,normalized,read,NET,loads,dairy,q_kvar,,2,,7",
        "peer,105,single,read,NET,loads,dairy,in_service,,,,7",
        "peer,106,double,read,NET,lines,lane,in_service,,,,7",
        "peer,107,step,read,NET,transformers,station,tap_pos,,,,7",
        "peer,202,scaled,write,NET,setpoints,roof,p_kw,5,0.01,,7",
        "peer,203,normalized,write,NET,setpoints,roof,p_kw,5,40,,7",
        "peer,204,single,write,NET,control,,active,0,,,7",
        "peer,205,double,write,NET,control,,active,0,,,7",
    ]
    site = rig(rows, link_to("iec104", station.port))
    assert site.cycle() == "fresh"
    (load,), power_kw = site.posted("loads"), site.setpoint().p_kw
    assert (load["p_kw"], load["q_kvar"], load["in_service"]) == (1.5, pytest.approx(1, abs=1e-3), True)
    assert (posted_value(site, "lines", "in_service"), posted_value(site, "transformers", "tap_pos")) == (True, -1)
    commands = [station.commanded(address) for address in range(201, 206)]
    assert commands == pytest.approx([power_kw, power_kw * 100, power_kw / 40, 1, 2], rel=3e-3)


@pytest.mark.parametrize(
    ("flag", "quality"),
    [
        ("Invalid", "invalid"),
        ("Overflow", "invalid"),
        ("NonTopical", "stale"),
        ("Blocked", "stale"),
        ("Substituted", "stale"),
    ],
)
def test_iec104_quality_flags_become_those_of_the_readings(rig, station, flag, quality):
    station.set(101, 12, quality=flag)
    site = rig(rows_for("iec104"), link_to("iec104", station.port))
    assert (site.cycle(), site.posted("devices")) == ("fall-back", [{"id": "roof", "quality": quality}])


def test_iec104_spontaneous_values_keep_their_time_tags(rig, station):
    link = link_to("iec104", station.port, interrogation_s=3600, time_zone="Europe/Berlin")
    site = rig(["peer,102,float,read,NET,devices,roof,p_max_kw,,,,7"], link)
    site.cycle()
    station.set(102, 12, time=NOON + 2 * 3600 + 1.5)  # Berlin's clocks are two hours ahead in June.
    when(site, lambda: posted_value(site, "devices", "p_max_kw") == 12)
    assert site.posted("devices")[0]["timestamp"] == "2026-06-21T12:00:01.500000Z"
    site.cycle(after_s=25)
    assert posted_value(site, "devices", "p_max_kw") == "stale"


def test_iec104_selects_before_it_operates(rig, station):
    station.set(101, 12)
    rows = [row.replace("201", "206") for row in rows_for("iec104")]
    link = link_to("iec104", station.port, select_before_operate=True, command_time_tags=True)
    assert (rig(rows, link).cycle(), station.commanded(206)) == ("fresh", pytest.approx(12))


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("", "", "activation confirmation"),
        ("201,float", "299,float", "the station refused it"),
        ("101,float", "101,scaled", "sends it as float"),
        ("p_max_kw,,,,7", "p_max_kw,,,,8", "the station refused it"),
    ],
)
def test_iec104_refusals_are_named(rig, station, logged, right, wrong, cause):
    station.set(101, 13)  # The station refuses a command with this value.
    rows = [row.replace(right, wrong) for row in rows_for("iec104")]
    assert rig(rows, link_to("iec104", station.port)).cycle() == "fall-back"
    assert any(cause in entry for entry in logged), logged


@pytest.fixture
def broker():
    with Mosquitto() as running:
        yield running


JSON_ROWS = [
    "peer,in/roof#ac.sun,json,read,NET,devices,roof,p_max_kw",
    "peer,out/roof#p,json,write,NET,setpoints,roof,p_kw,5",
    "peer,out/roof#q,json,write,NET,setpoints,roof,q_kvar,0",
]


def test_mqtt_commands_of_a_topic_are_one_message_that_expires_and_is_not_retained(rig, broker):
    broker.set("in/roof", {"timestamp": "2026-06-21T14:00:05+02:00", "ac": {"sun": 12}}, retain=True)
    site = rig(JSON_ROWS, link_to("mqtt", broker.port))
    site.cycle()
    when(site, lambda: broker.commanded("out/roof")["p"] == pytest.approx(12))
    assert site.posted("devices")[0]["timestamp"] == "2026-06-21T12:00:05Z"
    assert broker.commanded("out/roof")["valid_until"].startswith("2026-06-21T12:00:40")
    assert 25 <= broker.messages["out/roof"].properties.MessageExpiryInterval <= 30
    assert site.cycle(after_s=31) == "fall-back"
    assert broker.commanded("out/roof") == {"p": 5, "q": 0, "valid_until": None}
    assert not broker.messages["out/roof"].retain


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ({}, "retained message without a timestamp"),
        ({"timestamp": NOON - 3600}, "older than 30 s"),
        ({"timestamp": (NOON + 3600) * 1000}, "in the future"),
        ({"timestamp": "yesterday"}, "timestamp cannot be read"),
        ({"timestamp": NOON, "quality": "BAD"}, "invalid (its message says so)"),
        ({"timestamp": NOON, "ac": {"sun": None}}, "no number under ac.sun"),
        ({"timestamp": NOON, "ac": {"sun": float("nan")}}, "not a number"),
        ({"timestamp": NOON, "ac": [12]}, "no number under ac.sun"),
    ],
)
def test_mqtt_messages_that_cannot_be_trusted_give_no_setpoints(rig, broker, logged, message, cause):
    broker.set("in/roof", {"ac": {"sun": 12}} | message, retain=True)
    site = rig(JSON_ROWS, link_to("mqtt", broker.port))
    when(site, lambda: any(cause in entry for entry in logged))
    assert (site.cycle(0.001), broker.commanded("out/roof")["p"]) == ("fall-back", 5)


def test_mqtt_a_late_message_does_not_replace_a_newer_one(rig, broker):
    site = rig([JSON_ROWS[0], "peer,in/load,text,read,NET,loads,dairy,p_kw"], link_to("mqtt", broker.port))
    site.cycle()
    broker.set("in/roof", {"timestamp": NOON + 8, "ac": {"sun": 12}})
    broker.set("in/roof", {"timestamp": NOON + 7, "ac": {"sun": 30}})
    broker.set("in/load", "2.5")
    when(site, lambda: posted_value(site, "loads", "p_kw") == 2.5)
    assert posted_value(site, "devices", "p_max_kw") == 12


def test_mqtt_a_command_without_a_subscriber_has_not_been_written(rig, broker, logged):
    site = rig([row.replace("out/", "nobody/") for row in rows_for("mqtt")], link_to("mqtt", broker.port))
    site.cycle()
    broker.set("in/sun", "12")
    when(site, lambda: posted_value(site, "devices", "p_max_kw") == 12)
    assert site.cycle() == "fall-back"
    assert any("No matching subscribers" in entry for entry in logged)


def test_mqtt_uses_tls_and_a_password_and_notices_what_the_broker_forbids(rig, tmp_path, logged, monkeypatch):
    (certificate, key), port = self_signed(tmp_path), free_port()
    passwords, rights = tmp_path / "passwords", tmp_path / "rights"
    rights.write_text("user gateway\ntopic read in/#\ntopic write out/roof\n")
    secure = f"listener {port} 127.0.0.1\ncertfile {certificate}\nkeyfile {key}\n"
    broker = Mosquitto(f"{secure}password_file {passwords}\nacl_file {rights}\n")
    subprocess.run([shutil.which("mosquitto_passwd"), "-b", "-c", passwords, "gateway", "not-for-the-log"], check=True)

    def outcome(password="not-for-the-log", topic="out/roof", **settings):
        monkeypatch.setenv("BROKER_PASSWORD", password)
        logged.clear()
        link = link_to("mqtt", port, tls=True, username="gateway", **settings)
        rows = [row.replace("out/roof", topic) for row in rows_for("mqtt")]
        with rig(rows, {"peer": link["peer"] | {"password": {"env": "BROKER_PASSWORD"}}}) as site:
            site.cycle()
            assert password not in str(logged)
            return str(logged)

    with broker:
        assert "certificate verify failed" in outcome()
        assert "Not authorized" in outcome("a-wrong-one", ca_file="cert.pem")
        assert "could not be written" in outcome(topic="out/shed", ca_file="cert.pem")
        assert broker.commanded("out/roof") is None
        assert "could not be written" not in outcome(ca_file="cert.pem")
        assert broker.commanded("out/roof") == FALLBACK_KW
