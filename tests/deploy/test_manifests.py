"""What can be known of the image, Compose and Kubernetes files without a container engine."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import validate
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from scheduler.bluesky.options import ReadOptions, ServeOptions, SetupOptions
from scheduler.match.options import MatchOptions
from scheduler.options import SchedulingOptions
from scheduler.options.address import DEFAULT_ADDRESS
from scheduler.options.sources import Sources
from scheduler.service.monitoring.health import Health
from scheduler.service.monitoring.http import monitoring_routes
from scheduler.service.monitoring.metrics import Metrics
from scheduler.service.options import DaemonOptions, MonitoringOptions
from tests.deploy.files import DEPLOY, ROOT, program, read_yaml

KUBERNETES = DEPLOY / "kubernetes"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_dependency_is_pinned_to_a_version_that_the_project_accepts():
    lines = [line for line in (DEPLOY / "requirements.txt").read_text().splitlines() if line[0] != "#"]
    assert all(re.fullmatch(r"[\w-]+==[\w.]+", line) for line in lines)
    pins = dict(line.split("==") for line in lines)
    extras = PROJECT["optional-dependencies"]
    for wanted in map(Requirement, PROJECT["dependencies"] + extras["bluesky"] + extras["fast"]):
        assert pins[canonicalize_name(wanted.name)] in wanted.specifier


def test_compose_accepts_its_file_and_every_port_is_on_loopback():
    command = [program("docker-compose", "docker-compose"), "--profile", "bluesky", "config"]
    services = yaml.safe_load(subprocess.check_output(command, cwd=ROOT))["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    # Version 1 of Compose prints a port as text, and later ones as a mapping.
    assert {port["host_ip"] if isinstance(port, dict) else port.split(":")[0] for port in ports} == {
        "127.0.0.1"
    }


def test_the_bridges_services_accept_their_variables_and_agree_with_their_daemon():
    shell = {
        "ACCOUNT": "team.test",
        "APP_PASSWORD": "abcd",
        "SERVICE_DID": "did:web:feed.test",
        "RELAY": "wss://relay.test",
    }
    variables = os.environ | {f"PREBUNK_{name}": value for name, value in shell.items()}
    command = [program("docker-compose", "docker-compose"), "--profile", "bluesky", "config"]
    services = yaml.safe_load(subprocess.check_output(command, cwd=ROOT, env=variables))["services"]

    def options(name, group):
        return Sources({"graph": "none"}, services[f"bluesky-{name}"]["environment"], None).load(group)

    setup, read, serve = (
        options("setup", SetupOptions),
        options("read", ReadOptions),
        options("serve", ServeOptions),
    )
    daemon, scheduling = options("scheduler", DaemonOptions), options("scheduler", SchedulingOptions)
    assert (setup.password(), setup.catalogue) == ("abcd", read.catalogue)
    assert setup.database == read.database == serve.database
    assert (
        read.input_topic == serve.input_topic == daemon.input_topic != DaemonOptions(graph="none").input_topic
    )
    assert (serve.output_topic, read.horizon) == (daemon.output_topic, scheduling.horizon)
    assert len(scheduling.with_users(scheduling.settings())[1]) == 0
    assert [name for name in services if "PREBUNK_APP_PASSWORD" in services[name].get("environment", {})] == [
        "bluesky-setup"
    ]


def test_match_accepts_its_variables_and_writes_to_the_daemons_input():
    services = read_yaml(ROOT / "docker-compose.yml")["services"]
    match, daemon = (
        Sources({}, services[name]["environment"], None).load(group)
        for name, group in (("match", MatchOptions), ("scheduler", DaemonOptions))
    )
    assert match.input_topic == daemon.input_topic
    assert match.group != daemon.group


def test_every_folder_that_compose_mounts_exists():
    services = read_yaml(ROOT / "docker-compose.yml")["services"].values()
    sources = [volume.split(":")[0] for service in services for volume in service["volumes"]]
    assert {(ROOT / source).is_dir() for source in sources if source.startswith(".")} == {True}


@pytest.mark.parametrize("name", read_yaml(KUBERNETES / "kustomization.yaml")["resources"])
def test_each_manifest_fits_the_kubernetes_schema(name):
    manifest = read_yaml(KUBERNETES / name)
    assert validate(manifest, "1.34", strict=True)


def test_the_pod_the_image_and_prometheus_agree_with_the_daemon():
    pod = read_yaml(KUBERNETES / "deployment.yaml")["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    (job,) = read_yaml(DEPLOY / "prometheus/prometheus.yml")["scrape_configs"]
    assert container["ports"][0]["containerPort"] == job["dns_sd_configs"][0]["port"] == DEFAULT_ADDRESS.port
    assert f"PREBUNK_HTTP=0.0.0.0:{DEFAULT_ADDRESS.port}\n" in dockerfile
    assert f"\nUSER {pod['securityContext']['runAsUser']}\n" in dockerfile
    probed = {value["httpGet"]["path"] for key, value in container.items() if key.endswith("Probe")}
    assert probed == monitoring_routes(Metrics(), Health()).keys() - {"/metrics"}
    assert read_yaml(KUBERNETES / "kustomization.yaml")["images"][0]["newTag"] == PROJECT["version"]


def test_the_daemon_accepts_the_pods_configuration():
    sources = Sources({}, {}, KUBERNETES / "prebunk.toml")
    assert sources.load(DaemonOptions).shards == 4
    assert sources.load(MonitoringOptions).log_format == "json"


def test_kubernetes_and_compose_run_one_process_for_each_shard():
    shards = Sources({}, {}, KUBERNETES / "prebunk.toml").load(DaemonOptions).shards
    assert read_yaml(KUBERNETES / "deployment.yaml")["spec"]["replicas"] == shards
    service = read_yaml(ROOT / "docker-compose.yml")["services"]["scheduler"]
    assert service["deploy"]["replicas"] == service["environment"]["PREBUNK_SHARDS"]


def test_compose_comes_back_after_a_reboot_and_the_feed_does_not_wait_for_every_post():
    services = read_yaml(ROOT / "docker-compose.yml")["services"]
    one_off = {name for name, service in services.items() if service.get("restart") != "unless-stopped"}
    assert one_off == {"simulate", "replay", "bluesky-setup"}
    for name in ("bluesky-read", "bluesky-serve"):
        assert services[name]["depends_on"]["bluesky-setup"] == {"condition": "service_started"}


def test_compose_makes_a_token_that_its_daemons_accept_and_keeps_it(tmp_path):
    text = (ROOT / "docker-compose.yml").read_text().replace("/data", str(tmp_path))
    services, tokens = yaml.safe_load(text)["services"], set()
    environment = {
        name: value for name, value in services["scheduler"]["environment"].items() if "ADMIN" in name
    }
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for _ in range(2):
        subprocess.run(services["simulate"]["command"], env=os.environ | {"PATH": path}, check=True)
        options = Sources({}, environment, None).load(MonitoringOptions)
        tokens.add(options.admin and options.required_admin_token())
    assert [len(token) for token in tokens] == [32]
