"""The options of the daemon and its commands. Scheduling, file and cluster options are defined elsewhere."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

from pydantic import SecretStr, field_validator

from scheduler.admin.options import AdminTokenOptions
from scheduler.core.errors import InputError
from scheduler.core.settings import Settings
from scheduler.core.units import MINUTE
from scheduler.formats.messages.registry import Registry
from scheduler.logs import LogFormat, LogLevel
from scheduler.options import Duration, Options, ReadingOptions, SchedulingOptions, option
from scheduler.options.address import DEFAULT_ADDRESS, Address
from scheduler.options.tokens import read_token
from scheduler.service.topology import Topology
from scheduler.transport.options import ClusterOptions

_DEFAULT = Topology()


class AccessOptions(Options):
    """The HTTP address and bearer token, on which the daemon and the `explain` command must agree."""

    panel = "Monitoring"

    http: str | None = option(
        None, f"The address of the daemon's HTTP routes. Default: {DEFAULT_ADDRESS}.", metavar="HOST:PORT"
    )
    explain_token: SecretStr | None = option(None, "The bearer token of /explain.")
    explain_token_file: Path | None = option(
        None, "A file that holds the bearer token of /explain. PREBUNK_EXPLAIN_TOKEN may hold it instead."
    )

    @field_validator("http")
    @classmethod
    def _is_address(cls, text: str | None) -> str | None:
        return None if text is None else str(Address.parse(text))

    def address(self) -> Address | None:
        return Address.parse(self.http) if self.http else None

    def token(self) -> str | None:
        return read_token("explain-token", self.explain_token, self.explain_token_file)


class MonitoringOptions(AdminTokenOptions, AccessOptions):
    panel = "Monitoring"

    explain: bool = option(
        False, "Serve /explain, which shows personal data. Beyond loopback it needs a token."
    )
    admin: bool = option(
        False, "Serve the admin commands' routes, and the console at /console. They always need a token."
    )
    log_format: LogFormat = option("text", "text, or json for one object a line.")
    log_level: LogLevel = option("info", "The least severe level that is logged.")

    def token(self) -> str | None:
        token, address = super().token(), self.address()
        if self.explain and not token and address and not address.is_loopback:
            raise InputError(
                f"--explain would show personal data to anyone who can reach {address}. "
                "Set PREBUNK_EXPLAIN_TOKEN, give --explain-token-file, or keep --http on loopback"
            )
        return token


class ReshardOptions(Options):
    """The options of the `reshard` command: which consumer group to change, and its new shard count."""

    panel = "Group"

    group: str = option(_DEFAULT.group, "The group, which must be stopped.", metavar="NAME")
    shards: int = option(..., "How many shards it is to have.", ge=1)


class ExportOptions(Options):
    panel = "Group"

    group: str = option(_DEFAULT.group, "The group, which may be running.", metavar="NAME")
    max_wait: Duration = option(MINUTE, "How long a running group gets to apply the input that is waiting.")


class ImportOptions(Options):
    """The new group. Each option but `group` is a field of `Identity`, and None keeps the file's value."""

    panel = "The new group. What is not given stays as in the file"

    group: str = option(_DEFAULT.group, "A group that has no state.", metavar="NAME")
    shards: int | None = option(None, "How many shards it is to have.", ge=1)
    tick: Duration | None = option(None, "The tick that it will run with.", gt=0)
    clock: Literal["wall", "event"] | None = option(None, "The clock that it will run on.")
    input_topic: str | None = option(None, "Another topic is read from its start.", metavar="TOPIC")
    output_topic: str | None = option(None, "Where its deliveries will go.", metavar="TOPIC")
    erase_within: Duration | None = option(None, "The deadline for which its state topic is configured.")
    shadow: bool = option(False, "Make it a shadow group. Without this it is live, whatever the file.")


class DaemonOptions(Options):
    panel = "Daemon"

    graph: Path | None = option(
        None, "Who follows whom, such as CSV of follower,followee. Without it, follow events build the graph."
    )
    clock: Literal["wall", "event"] = option(
        _DEFAULT.clock, "What closes ticks: the wall clock, or the times of the events, as in a replay."
    )
    idle_after: Duration = option(
        _DEFAULT.idle_after, "On the event clock, how long events wait for a silent partition.", gt=0
    )
    input_topic: str = option(_DEFAULT.input_topic, "Where events come from.", metavar="TOPIC")
    output_topic: str = option(_DEFAULT.output_topic, "Where deliveries go.", metavar="TOPIC")
    claims_topic: str | None = option(
        None, "A compacted topic for each claim's status and present words.", metavar="TOPIC"
    )
    group: str = option(
        _DEFAULT.group, "Processes of one group share its shards and its stored state.", metavar="NAME"
    )
    shards: int = option(
        _DEFAULT.shards, "How many processes can share the guarded users. Change it with reshard.", ge=1
    )
    session_timeout: Duration = option(
        _DEFAULT.session_timeout, "How long a process may be silent before its shards move.", gt=0
    )
    shadow: bool = option(False, 'Rehearse: mark every delivery "shadow": true. The group can never go live.')
    erase_within: Duration = option(
        _DEFAULT.erase_within, "The deadline for an erased id to leave the state topic."
    )
    schema_registry: str | None = option(
        None, "The Schema Registry of the input's Avro or JSON messages.", metavar="URL"
    )
    schema_registry_login: SecretStr | None = option(None, "USER:PASSWORD, if the registry asks for one.")

    @field_validator("schema_registry")
    @classmethod
    def _is_url(cls, url: str | None) -> str | None:
        if url is not None:
            Registry(url)
        return url

    def registry(self) -> Registry | None:
        login = self.schema_registry_login and self.schema_registry_login.get_secret_value().strip()
        return (
            Registry(self.schema_registry, login or None, self.input_topic) if self.schema_registry else None
        )


@dataclass(frozen=True)
class Configuration:
    """The options of `run` and `check`. Values are cached: a secret's file may be a pipe, readable once."""

    daemon: DaemonOptions
    scheduling: SchedulingOptions
    cluster: ClusterOptions
    monitoring: MonitoringOptions
    reading: ReadingOptions

    @cached_property
    def settings(self) -> Settings:
        return self.scheduling.settings(default_solver="glop").for_shards(self.daemon.shards)

    @cached_property
    def token(self) -> str | None:
        return self.monitoring.token()

    @cached_property
    def admin_token(self) -> str | None:
        """None without `--admin`."""
        return self.monitoring.required_admin_token() if self.monitoring.admin else None

    @cached_property
    def topology(self) -> Topology:
        cluster = self.cluster.cluster(self.daemon.group)
        if cluster and self.daemon.shadow and "output_topic" not in self.daemon.model_fields_set:
            raise InputError("--shadow needs an explicit --output-topic: name one that no sender reads")
        return Topology(
            cluster=cluster,
            reading=self.reading.reading(),
            registry=self.daemon.registry(),
            **self.daemon.model_dump(exclude={"graph", "schema_registry", "schema_registry_login"}),
        )

    @property
    def secrets(self) -> list[str]:
        """Every value that a log must not show."""
        passwords = self.topology.cluster.passwords if self.topology.cluster else []
        login = self.topology.registry.login.partition(":")[2] if self.topology.registry else None
        return [str(secret) for secret in (*passwords, login, self.token, self.admin_token) if secret]
