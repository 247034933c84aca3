import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from opfd import cores
from opfd.settings import PREFIX, Settings, SettingsError, load_settings, misspelt_variables
from opfd.store.engines import make_engine
from opfd.workers.celery_queue import make_app
from tests.support.manual import DOCS, text_of
from tests.support.service import environment

ROOT = Path(__file__).parents[1]
VARIABLES = {PREFIX + name.upper(): field for name, field in Settings.model_fields.items()}


def test_arguments_come_before_the_environment(monkeypatch):
    monkeypatch.setenv("OPFD_PORT", "9000")
    monkeypatch.setenv("OPFD_WORKERS", "3")
    monkeypatch.setenv("OPFD_BROKER_URL", "")
    settings = load_settings(port=0, workers=None)
    assert (settings.port, settings.workers, settings.broker_url) == (0, 3, None)


def test_every_wrong_setting_is_named_and_no_secret_is_quoted(monkeypatch):
    monkeypatch.setenv("OPFD_WORKERS", "many")
    monkeypatch.setenv("OPFD_BROKER_URL", "amqp://user:hush@localhost")
    with pytest.raises(SettingsError, match=r"OPFD_WORKERS: .*integer.*OPFD_BROKER_URL: must begin") as refusal:
        load_settings()
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize("url", ["mysql://user:hush@localhost/opfd", "sqlite://", "hush"])
def test_a_database_that_is_not_supported(url):
    with pytest.raises(SettingsError, match="OPFD_DATABASE_URL must be"):
        make_engine(Settings(database_url=url))


def test_an_sqlite_that_is_too_old(monkeypatch):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 34, 1))
    with pytest.raises(SettingsError, match=r"needs SQLite 3\.35 or later, and this Python has 3\.34\.1"):
        make_engine(Settings(database_url=None))


def test_a_celery_worker_needs_a_broker():
    with pytest.raises(SettingsError, match="needs OPFD_BROKER_URL"):
        make_app(Settings(broker_url=None))


def test_a_misspelt_variable_is_pointed_out(monkeypatch):
    monkeypatch.setenv("OPFD_DATABSE_URL", "x")
    assert misspelt_variables()["OPFD_DATABSE_URL"] == "OPFD_DATABASE_URL"


def test_what_kubernetes_says_of_its_services_is_no_setting(monkeypatch):
    for name in ("OPFD_PORT", "OPFD_PORT_8000_TCP", "OPFD_DATABASE_PORT"):
        monkeypatch.setenv(name, "tcp://127.0.0.1:80")
    assert (load_settings().port, misspelt_variables()) == (8000, {})
    monkeypatch.setenv("OPFD_PORT", "eighty")
    with pytest.raises(SettingsError, match="OPFD_PORT"):
        load_settings()


V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "workers"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 6),
        ("0::/", {"cpu.max": "3200000 100000\n"}, 6),
        ("0::/pods/a:b", {"pods/cpu.max": "300000 100000\n", "pods/a:b/cpu.max": "400000 100000\n"}, 3),
        ("5:cpuset:/\n4:cpu,cpuacct:/docker/f00", V1 | {"cpu/cpu.cfs_quota_us": "200000\n"}, 2),
        ("4:cpu,cpuacct:/\n0::/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 6),
        (None, {}, 6),
    ],
)
def test_the_default_number_of_workers_keeps_to_a_cpu_quota(tmp_path, monkeypatch, groups, files, workers):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    assert Settings().workers == workers


def test_a_port_that_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        command = [sys.executable, "-c", "from opfd.api.server import serve; serve()"]
        ended = subprocess.run(command, env=environment(port=port, data_dir=tmp_path), capture_output=True, text=True)
    assert f"SettingsError: Cannot listen on 127.0.0.1 port {port}: Address already in use." in ended.stderr


def test_the_manual_lists_every_setting():
    assert re.findall(r"(?m)^\| `(OPFD_\w+)` \|", text_of(DOCS / "reference/settings.md")) == list(VARIABLES)


def test_the_compose_file_sets_only_real_settings():
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    for name in ("api", "worker"):
        assert {"OPFD_DATABASE_URL", "OPFD_BROKER_URL"} <= set(services[name]["environment"]) <= set(VARIABLES)
