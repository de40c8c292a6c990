"""The Compose services run natively on a real broker, under a real Prometheus with the shipped rules."""

import json
import os
import re
import shlex
import subprocess
import sysconfig
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from urllib.parse import urlencode
from uuid import uuid4

import pytest
import yaml

from scheduler.transport.kafka.cluster import Cluster
from tests.broker import free_port
from tests.deploy.files import DEPLOY, ROOT, program, read_yaml
from tests.match.reviews import publish, review
from tests.raw_kafka import raw_producer
from tests.service.operating import daemon, eventually, get

pytestmark = pytest.mark.prometheus

SERVICES = read_yaml(ROOT / "docker-compose.yml")["services"]
RULES = read_yaml(DEPLOY / "prometheus/alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/prebunk.json").read_text())
TARGETS = {f"{p['title']}: {t['legendFormat']}": t for p in DASHBOARD["panels"] for t in p["targets"]}


def metric_names(query):
    """The words of a query that are not functions, keywords, labels or durations."""
    bare = re.sub(r"{.*?}|\[.*?]|\b(by|without|on) \(.*?\)|offset \w+", " ", query)
    words = set(re.findall(r"(?<![\w.])[a-z_][\w:]*+(?!\()", bare))
    return words - {"and", "or", "unless", "sum", "max", "count"}


class Prometheus:
    def __init__(self, address):
        self._address = address

    def api(self, path, **parameters):
        status, body = get(self._address, f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, body
        return json.loads(body)["data"]

    def query(self, text):
        return self.api("query", query=text)["result"]

    def is_ready(self):
        with suppress(ConnectionError):
            return get(self._address, "/-/ready")[0] == 200


def start_prometheus(stack, folder, target, match_target):
    config = read_yaml(DEPLOY / "prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [target]}]
    config["scrape_configs"].append({"job_name": "match", "static_configs": [{"targets": [match_target]}]})
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", f"--web.listen-address={address}"]
    process = stack.enter_context(
        subprocess.Popen([program("prometheus", "prometheus"), *options], cwd=folder)
    )
    stack.callback(process.kill)
    server = Prometheus(address)
    eventually(server.is_ready, "Prometheus")
    return server


@pytest.fixture(scope="module")
def prometheus(kafka, tmp_path_factory):
    program("prometheus", "prometheus")
    folder = tmp_path_factory.mktemp("compose")
    name = f"compose-{uuid4().hex}"

    def native(text):
        return (
            re.sub(r"\$\{.*}", "", str(text))
            .replace("/data", str(folder))
            .replace("kafka:19092", kafka.address)
        )

    def run(command, *changes):
        executable, *arguments = map(native, shlex.split(command))
        subprocess.run([Path(sysconfig.get_path("scripts"), executable), *arguments, *changes], check=True)

    # The changes only make the run small and quick, and keep it apart from other tests on the broker.
    simulate, make_token = SERVICES["simulate"]["command"][-1].split(" && ", 1)
    run(simulate, "--user-count", "200", "--claims", "10")
    path = {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"}
    subprocess.run(["sh", "-c", make_token.replace("/data", str(folder))], env=os.environ | path, check=True)
    environment = {key: native(value) for key, value in SERVICES["scheduler"]["environment"].items()}
    changes = ("--http", "127.0.0.1:0", "--tick", "1s", "--group", name)
    changes += ("--input-topic", name, "--output-topic", f"{name}.out")
    with ExitStack() as stack:
        running = stack.enter_context(daemon(folder, *changes, env=environment))
        flags = ("--catalogue", publish(folder / "reviews.json", review("c")), "--http", "127.0.0.1:0")
        match = stack.enter_context(daemon(folder / "match", *flags, name="match"))
        server = start_prometheus(stack, folder, running.address, match.address)
        running.until_ready()
        running.until(lambda: server.query("count(prebunk_shard_owned) == 2"))
        run(SERVICES["replay"]["command"], "--topic", name, "--speed", "2000")
        with closing(raw_producer(Cluster(kafka.address))) as producer:
            producer.send(name, b"junk").get()
        for sign in (
            "prebunk_lps_total",
            "prebunk_match_links",
            "rate(prebunk_tick_duration_seconds_count[5m])",
            "rate(prebunk_delivery_latency_seconds_count[5m])",
            "job:prebunk_dead_letters:ratio_rate5m",
        ):
            running.until(lambda sign=sign: server.query(f"{sign} > 0"))
        yield server


@pytest.mark.kafka
@pytest.mark.parametrize("title", TARGETS)
def test_every_dashboard_query_names_real_metrics_and_draws_something(prometheus, title):
    query = TARGETS[title]["expr"].replace("$job", "prebunk").replace("$__rate_interval", "5m")
    assert set() < metric_names(query) <= set(prometheus.api("label/__name__/values"))
    series = prometheus.query(query)
    assert series
    for one in series:
        assert one["value"][1] != "NaN"
        assert set(re.findall(r"{{(\w+)}}", TARGETS[title]["legendFormat"])) <= one["metric"].keys()


@pytest.mark.kafka
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.get("alert") or rule["record"])
def test_every_rule_names_real_metrics_and_has_series_to_judge(prometheus, rule):
    assert set() < metric_names(rule["expr"]) <= set(prometheus.api("label/__name__/values"))
    (group,) = prometheus.api("rules")["groups"]
    (loaded,) = (found for found in group["rules"] if found["name"] == rule.get("alert", rule.get("record")))
    assert loaded["health"] == "ok"
    # A quiet alert and one whose labels can never match both give nothing. Unfiltered, only the second does.
    unfiltered = re.sub(r"\s(>=?|==) ", r" \1 bool ", re.sub(r" offset \w+", "", rule["expr"]))
    series = prometheus.query(unfiltered)
    assert series
    named = re.findall(r"\$labels\.(\w+)", rule.get("annotations", {}).get("summary", ""))
    assert set(named) <= series[0]["metric"].keys()


@pytest.mark.kafka
def test_a_sound_daemon_delivers_and_fires_no_alert(prometheus):
    assert prometheus.query('prebunk_deliveries_total{reason="exposed"} > 0')
    assert prometheus.query('ALERTS{alertstate="firing"}') == []
    labels = set(prometheus.api("labels", **{"match[]": '{__name__=~"prebunk_.*", job="prebunk"}'}))
    assert labels == {"__name__", "job", "instance", "le", "shard", "type", "reason", "cause", "solver", "to"}


@pytest.mark.parametrize("task", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_passes(task):
    command = [program("promtool", "prometheus"), *task.split()]
    result = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_promtool_test_in_which_it_fires():
    tests = read_yaml(DEPLOY / "prometheus/alerts.test.yml")["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if "exp_alerts" in case}
    assert fired == {rule["alert"] for rule in RULES if "alert" in rule}
