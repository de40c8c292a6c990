"""A real Kafka broker for the tests. `python -m tests.broker [PORT]` runs one until it is interrupted.

The tests take the first of: the broker named by PREBUNK_TEST_KAFKA, a container if a Docker engine
answers, and Apache Kafka's own jars, fetched once by Maven into the user's cache folder. A test that
restarts or configures its broker always uses the jars.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

VARIABLE = "PREBUNK_TEST_KAFKA"
KAFKA_VERSION = "4.3.2"

#: One node, and short waits, so that groups form and compaction happens while a test looks on.
SETTINGS = {
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "transaction.state.log.num.partitions": "1",
    "group.initial.rebalance.delay.ms": "0",
    "group.min.session.timeout.ms": "1000",
    "log.cleaner.backoff.ms": "500",
    "log.cleaner.dedupe.buffer.size": str(8 << 20),
    "auto.create.topics.enable": "false",
}

#: A dead broker's partitions move, and it may come back, after 3 s instead of 9.
QUICK_TO_NOTICE = {"broker.heartbeat.interval.ms": "500", "broker.session.timeout.ms": "3000"}

_SMALL_AND_QUICK_TO_START = (
    *("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"),
    *("-XX:+UnlockDiagnosticVMOptions", "-XX:-BytecodeVerificationRemote"),
)
_ARTIFACTS = (
    ("org.apache.kafka", "kafka_2.13", KAFKA_VERSION),
    ("org.slf4j", "slf4j-api", "2.0.17"),
    ("org.slf4j", "slf4j-simple", "2.0.17"),
)


class NoBrokerError(Exception):
    """This machine lacks what it takes to run a broker."""


@dataclass(frozen=True)
class Broker:
    address: str


class LocalBroker:
    """One KRaft node on loopback, run by Java from `folder`. As a context manager it starts and stops."""

    def __init__(
        self,
        folder: Path,
        *,
        port: int | None = None,
        settings: Mapping[str, str] | None = None,
        secured_port: int | None = None,
        format_arguments: Sequence[str] = (),
    ) -> None:
        """With `secured_port` it also listens there for SASL over TLS, which `settings` must set up.

        A setting of "" is left out.
        """
        self.address = f"127.0.0.1:{port or free_port()}"
        self._java = ["java", *_SMALL_AND_QUICK_TO_START, "-cp", f"{kafka_jars()}/*"]
        self.data = folder / "data"
        self._log = folder / "broker.log"
        self._properties = folder / "server.properties"
        self._process: subprocess.Popen[bytes] | None = None

        controller = f"127.0.0.1:{free_port()}"
        listeners = f"PLAINTEXT://{self.address}"
        if secured_port:
            listeners += f",SASL_SSL://127.0.0.1:{secured_port}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "log.dirs": self.data.as_posix(),
            **SETTINGS,
            **(settings or {}),
        }
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in properties.items() if value))
        arguments = ["format", "-t", "cHJlYnVuay10ZXN0aW5nIQ", "-c", str(self._properties), *format_arguments]
        subprocess.run([*self._java, "kafka.tools.StorageTool", *arguments], check=True, capture_output=True)

    def start(self) -> None:
        """Returns once the broker serves."""
        with self._log.open("ab") as log:
            earlier = log.tell()
            command = [*self._java, "kafka.Kafka", str(self._properties)]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        deadline = time.monotonic() + 180
        while b"Kafka Server started" not in (text := self._log.read_bytes()[earlier:]):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"The broker did not start:\n{text[-3000:].decode(errors='replace')}")
            time.sleep(0.2)

    def kill(self) -> None:
        """Stop it as a crash would. Its data stays for the next `start`."""
        if self._process:
            self._process.kill()
            self._process.wait()

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """As if its network were cut: connections stay open, and nothing is answered."""
        self._process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(self._process.pid, os.WUNTRACED)  # Its threads run on until one has taken the signal.
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def __enter__(self) -> "LocalBroker":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()


class LocalCluster:
    """Three brokers, and a controller of its own so that no kill takes the quorum. A context manager.

    `address` lets anyone do anything. At `login_address` the user `daemon` has only what it is granted.
    """

    PASSWORD = "correct-horse"

    def __init__(self, folder: Path, settings: Mapping[str, str] | None = None) -> None:
        controller = f"127.0.0.1:{free_port()}"
        login = "org.apache.kafka.common.security.plain.PlainLoginModule"
        common = {
            "controller.quorum.voters": f"9@{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,LOGIN:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT",
            "listener.name.login.sasl.enabled.mechanisms": "PLAIN",
            "listener.name.login.plain.sasl.jaas.config": f'{login} required user_daemon="{self.PASSWORD}";',
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "offsets.topic.replication.factor": "3",
            "transaction.state.log.replication.factor": "3",
            "transaction.state.log.min.isr": "2",
            "transaction.state.log.num.partitions": "3",
            **(settings or {}),
        }
        ports = {number: (free_port(), free_port()) for number in (1, 2, 3)}

        def node(number: int) -> LocalBroker:
            port, role, listeners, advertised = None, "controller", f"CONTROLLER://{controller}", ""
            if number in ports:
                port, role = ports[number][0], "broker"
                listeners = advertised = "PLAINTEXT://127.0.0.1:{},LOGIN://127.0.0.1:{}".format(
                    *ports[number]
                )
            own = {"process.roles": role, "listeners": listeners, "advertised.listeners": advertised}
            (home := folder / f"node-{number}").mkdir()
            return LocalBroker(home, port=port, settings={**common, **own, "node.id": str(number)})

        with ThreadPoolExecutor() as pool:
            self._nodes = list(pool.map(node, [*ports, 9]))
        #: By id.
        self.brokers = dict(zip(ports, self._nodes, strict=False))
        self.address = ",".join(f"127.0.0.1:{port}" for port, _ in ports.values())
        self.login_address = ",".join(f"127.0.0.1:{port}" for _, port in ports.values())

    def start(self) -> None:
        """Start whatever is down, and return once it serves."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(LocalBroker.start, [node for node in self._nodes if not node.running]))

    def __enter__(self) -> "LocalCluster":
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in self._nodes:
            node.kill()


@contextmanager
def any_broker() -> Iterator[Broker]:
    """The first kind of broker that this machine can offer. Raises `NoBrokerError` if there is none."""
    with ExitStack() as stack:
        address = os.environ.get(VARIABLE) or _start_container(stack)
        if not address:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kafka-"))
            address = stack.enter_context(LocalBroker(Path(folder))).address
        yield Broker(address)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _start_container(stack: ExitStack, port: int | None = None) -> str | None:
    try:
        from docker.errors import DockerException
        from testcontainers.community.kafka import KafkaContainer
    except ImportError:
        return None
    try:
        container = KafkaContainer().with_kraft()
    except DockerException:  # No engine answers.
        return None
    for key, value in SETTINGS.items():
        container.with_env(f"KAFKA_{key.upper().replace('.', '_')}", value)
    if port:
        container.with_bind_ports(container.port, port)
    stack.callback(container.stop)
    return container.start(timeout=180).get_bootstrap_server()


def kafka_jars() -> Path:
    """The folder of Kafka's jars, which Maven fetches if it is not there."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "prebunk-scheduler"
    jars = cache / f"kafka-{KAFKA_VERSION}"
    if not shutil.which("java") or not (jars.is_dir() or shutil.which("mvn")):
        raise NoBrokerError("running Kafka from its jars needs Java 17 or later and Maven")
    if jars.is_dir():
        return jars
    cache.mkdir(parents=True, exist_ok=True)
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{name}</artifactId>"
        f"<version>{version}</version></dependency>"
        for group, name, version in _ARTIFACTS
    )
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        Path(folder, "pom.xml").write_text(
            "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId>"
            f"<artifactId>broker</artifactId><version>1</version><dependencies>{dependencies}"
            "</dependencies></project>"
        )
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        maven = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if maven.returncode:
            raise NoBrokerError(f"Maven could not fetch Kafka {KAFKA_VERSION}: {maven.stdout[-500:]}")
        with suppress(OSError):  # Another run got there first.
            Path(folder, "jars").rename(jars)
    return jars


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a throwaway Kafka broker until Ctrl-C.")
    parser.add_argument("port", nargs="?", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kafka-"))
            address = stack.enter_context(LocalBroker(Path(folder), port=port)).address
        except NoBrokerError as error:
            address = _start_container(stack, port) or parser.exit(1, f"No Docker engine, and {error}.\n")
        print(f"Kafka is at {address}. Ctrl-C stops it and deletes its data.", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
