"""The site file and the point table, as people write and save them, and `opfd gateway --check`."""

import pytest

from opfd.cli import main
from opfd.client import Client
from opfd.gateway.faults import SiteError
from opfd.gateway.point_table import read_point_table
from opfd.gateway.site import read_site
from tests.gateway.rig import farm, write_site
from tests.support.servers import free_port

LINKS = {"rtu": {"protocol": "modbus"}, "scada": {"protocol": "iec104"}, "broker": {"protocol": "mqtt"}}
SUN = "rtu,input 0,float32,read,NET,devices,roof,p_max_kw"
POWER = "rtu,holding 0,float32,write,NET,setpoints,roof,p_kw,5"

TABLE = """\
link,address,type,direction,network,table,id,field,scale,sign,offset,fallback
rtu,input 0,int16,read,farm,loads,Mühle,p_kw,0.01,-1,2.5,
scada,4001,scaled,write,farm,setpoints,roof,p_kw,0.1,,,7.5
"""
GERMAN = TABLE.replace(",", ";").replace(".", ",")


def read(folder, content):
    site = read_site(write_site(folder, [], LINKS))
    site.points.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_point_table(site)


def faults_of(folder, content):
    try:
        return "\n".join(read(folder, content).faults)
    except SiteError as error:
        return str(error)


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        GERMAN.replace("\n", "\r\n").encode("windows-1252"),
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace("\n", "\r"),
        f"sep=;\nPoints of the farm;;;\n\n{GERMAN};;;;;;;;;;;\n",
        TABLE.replace(",", " , ").replace("link", "Link").replace("read", "Read").replace("-1", "−1"),
        TABLE.replace("0.01", '"0,01"').replace("0.1", "1E-01").replace("4001", "4001.0").replace("\n", ",\n"),
        TABLE.replace("fallback", "fallback,# Checked by").replace("7.5", "7.5,x") + "# rtu,not in use\n",
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, content):
    (load, roof), faults = read(tmp_path, content)
    assert faults == []
    assert (load.key.id, load.value_of(100)) == ("Mühle", 1.5)
    assert (roof.address.item, roof.raw_of(roof.fallback)) == (4001, 75)


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (GERMAN.replace("0,01", "1.000"), "line 2: The scale 1.000 may mean 1 or 1000"),
        (TABLE.replace("0.01", '"1,000"'), "line 2: The scale 1,000 may mean 1 or 1000"),
        (TABLE.replace("0.01", "0,01"), "line 2: The row has a cell for which there is no column"),
        (TABLE.replace("0.01", "nan"), "The scale 'nan' is not a number"),
        (TABLE.replace("7.5", "7.5 kW"), "line 3: The fallback '7.5 kW' is not a number"),
        (TABLE.replace("scale,", "scael,"), "There is no column 'scael'. Did you mean 'scale'?"),
        (TABLE.replace("sign", "scale"), "The column scale appears twice"),
        (TABLE.replace("Mühle", '"Mühle'), "line 2: The row is not valid CSV"),
        (TABLE.splitlines()[0], "has no points"),
        ("", "The column link is missing"),
        (b"PK\x03\x04", "Save a spreadsheet as CSV"),
    ],
)
def test_a_table_that_is_ambiguous_or_broken_is_refused_with_the_cause(tmp_path, content, fault):
    assert fault in faults_of(tmp_path, content)


@pytest.mark.parametrize(
    ("field", "value", "raw"), [("p_kw", 2.39, 23), ("p_kw", -2.39, -23), ("p_kw", 0.29999, 3), ("q_kvar", -2.39, -24)]
)
def test_active_power_is_rounded_towards_zero(tmp_path, field, value, raw):
    _, roof = read(tmp_path, TABLE.replace("roof,p_kw", f"roof,{field}")).points
    assert roof.raw_of(value) == raw


@pytest.fixture
def check(service, tmp_path, network_id, capsys):
    def run(*rows, grid=None, settings=""):
        with Client(service.url) as client:
            client.put_network(network_id, grid or farm())
        site = write_site(tmp_path, rows, LINKS, f'[service]\nurl = "{service.url}"\n{settings}', network_id)
        code, printed = main(["gateway", str(site), "--check"]), capsys.readouterr()
        assert code == (2 if printed.err else 0)
        return printed.err or printed.out

    return run


def test_the_check_names_every_fault_with_its_line(check):
    faults = {
        "rtv,input 2,float32,read,NET,loads,dairy,p_kw": "There is no link 'rtv'. Did you mean 'rtu'?",
        "rtu,40001,float32,read,NET,loads,dairy,p_kw": "is not a Modbus address",
        "rtu,input 4,float,read,NET,loads,dairy,p_kw": "Did you mean 'float64'?",
        "rtu,input 65535,float32,read,NET,loads,dairy,p_kw": "goes beyond 65535",
        "rtu,input 6,float32,write,NET,setpoints,roof,q_kvar,0": "Only a holding register or a coil",
        "rtu,input 1,float32,read,NET,loads,dairy,q_kvar": "overlaps that of line 2",
        "rtu,holding 1,int16,write,NET,setpoints,roof,q_kvar,0": "overlaps that of line 3",
        "scada,1,float,read,NET,devices,roof,p_max_kw": "Line 2 already gives devices.p_max_kw of 'roof'",
        "scada,0,float,read,NET,loads,dairy,p_kw": "not a whole number from 1 to",
        "scada,2,float,read,NET,loads,diary,p_kw": "Did you mean 'dairy'?",
        "scada,3,float,read,NET,load,dairy,p_kw": "Did you mean 'loads'?",
        "scada,4,float,read,NET,loads,dairy,p_w": "Did you mean 'p_kw'?",
        "scada,5,float,read,elsewhere,loads,dairy,p_kw": "The service has no network 'elsewhere'",
        "scada,6,float,read,NET,loads,dairy,p_kw,,0": "The scale must not be 0",
        "scada,7,float,read,NET,loads,dairy,p_kw,,,,,a": "p_kw takes no phase",
        "scada,8,float,read,NET,buses,farm,measured_vm_pu,,,,,a": "The service would refuse the meter of 'farm'",
        "scada,9,float,write,NET,setpoints,roof,p_kw": "needs a fallback",
        "scada,10,float,write,NET,setpoints,roof,p_kw,5000": "beyond the rating",
        "scada,11,scaled,write,NET,setpoints,roof,p_kw,35,0.001": "does not fit the type scaled",
        "scada,12,float,write,NET,setpoints,roof,step,0": "has no p_steps",
        "scada,13,float,write,NET,envelopes,roof,export_kw,5": "the network's goal is setpoints",
        "scada,14,float,write,NET,taps,station,tap_pos": "opfd does not move 'station'",
        "scada,15,scaled,write,NET,taps,station,tap_pos": "A required point must read transformers.tap_pos",
        "scada,16,float,write,NET,taps,station,tap_pos,3": "The fallback 3 is not a position",
        "broker,farm/+/p,text,read,NET,loads,dairy,p_kw": "without wildcards",
        "broker,farm#p,text,read,NET,loads,dairy,p_kw": "needs the type json",
        **{f"scada,{100 + n},float,read,NET,loads,house-{n},p_kw": f"'house-{n}'" for n in range(60)},
    }
    lines = check(SUN, POWER, *faults).splitlines()
    for number, fault in enumerate(faults.values(), 4):
        assert any(f"points.csv, line {number}: " in line and fault in line for line in lines), (fault, lines)


@pytest.mark.parametrize(
    ("grid", "rows", "said"),
    [
        (farm(), [SUN, POWER], "1 read, 1 written\npoints.csv has no faults."),
        (farm(), [POWER], "No point is read."),
        (farm({"pf_min": 0.9}), [SUN, POWER], "No point writes setpoints.q_kvar of 'roof'"),
        (farm({"pf_min": 0.9, "volt_var": "as4777-a"}), [SUN, POWER], "no faults"),
        (farm({"volt_var": "as4777-a"}), [SUN, POWER, "scada,1,float,write,NET,setpoints,roof,q_kvar,0"], "a curve"),
        (farm(station={"tap_controllable": True}), [SUN, POWER], "No point writes taps.tap_pos of 'station'"),
        (farm({"phases": "a"}), [SUN, "scada,1,float,read,NET,buses,farm,measured_vm_pu"], "line 3: The service would"),
        (farm({"phases": "a"}), [SUN, "scada,1,float,read,NET,buses,farm,measured_vm_pu,,,,,b"], "no faults"),
    ],
)
def test_the_check_knows_which_points_a_network_needs(check, grid, rows, said):
    assert said in check(*rows, grid=grid)


@pytest.mark.parametrize(
    ("shed", "needed"),
    [({}, True), ({"controllable": False}, False), ({"in_service": False}, False), ({"p_min_kw": 10}, False)],
)
def test_every_device_that_opfd_sets_needs_a_point(check, shed, needed):
    grid = farm(devices=[*farm()["devices"], {"id": "shed", "bus": "farm", "s_max_kva": 10, "pf_min": 1, **shed}])
    assert ("No point writes setpoints.p_kw of 'shed'" in check(SUN, POWER, grid=grid)) == needed


def test_the_check_fails_if_it_cannot_reach_the_service(tmp_path, capsys):
    site = write_site(tmp_path, [SUN], LINKS, f'[service]\nurl = "http://127.0.0.1:{free_port()}"')
    assert main(["gateway", str(site), "--check"]) == 2
    assert "cannot be compared with the stored networks. No answer" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ("cycle = 5", "cycle: There is no such setting."),
        ("cycle_s = ", "not valid TOML"),
        ('[service]\nca_file = "C:\\Users\\ca.pem"', "put it in single quotes"),
        ('[service]\nca_file = "C:\\Grid\\ca.pem"', "put it in single quotes"),
        ("[options]\nvalid_for_s = 40", "at least twice cycle_s"),
        ("[options]\ngoals = 'state'", "Did you mean 'goal'?"),
        ("[networks.farm]\nload_margin_percent = 5", "networks.farm: load_margin_percent needs"),
        ('[networks.farm]\nswitches = "file"', "networks.farm: The gateway operates no lines or switches"),
        ("[service]\napi_key = 'not-for-the-log'", "service.api_key: Keep the secret out of this file"),
        ("[service]\napi_key = { env = 'NO_SUCH_VARIABLE' }", "NO_SUCH_VARIABLE has no value"),
        ("[service]\napi_key = { file = 'no-such' }", "Cannot read"),
        ("[service]\nca_file = 'points.csv'", "Cannot load ca_file"),
        ("[links.x]\nprotocol = 'dnp3'", "links.x: Set protocol to"),
        ("[links.x]\nprotocol = 'mqtt'", "links.x.host: This setting is required."),
        ("[links.x]\nprotocol = 'iec104'\nhost = '127.0.0.1'\ntime_zone = 'Mars'", "links.x.time_zone"),
    ],
)
def test_a_wrong_site_file_is_refused_with_the_cause(tmp_path, settings, fault):
    with pytest.raises(SiteError) as raised:
        read_site(write_site(tmp_path, [SUN], LINKS, settings))
    assert fault in str(raised.value)
    assert "not-for-the-log" not in str(raised.value)
