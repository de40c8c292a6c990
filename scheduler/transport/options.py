"""The options that say how to reach Kafka. Every command that uses Kafka shares them."""

import json
import re
import ssl
from pathlib import Path
from typing import Any, Literal

from pydantic import SecretStr

from scheduler.core.errors import InputError
from scheduler.formats.reading import DEFAULT_READING
from scheduler.formats.records.text import read_text
from scheduler.options import Options, option
from scheduler.transport.kafka.clients.oauth import Tokens
from scheduler.transport.kafka.cluster import ClientChoice, Cluster


class ClusterOptions(Options):
    panel = "Kafka"

    bootstrap_servers: str | None = option(
        None, "Brokers, with commas between. Without any, pipes are used.", metavar="HOST:PORT"
    )
    tls: bool = option(False, "Connect over TLS. Any of the TLS files implies it.")
    tls_ca_file: Path | None = option(None, "PEM certificates to trust instead of the system's.")
    tls_cert_file: Path | None = option(None, "This client's PEM certificate, if the brokers ask for one.")
    tls_key_file: Path | None = option(None, "Its private key, if that is not in the same file.")
    tls_key_password: SecretStr | None = option(None, "The password of an encrypted private key.")
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = option(
        None, "How to log in to the brokers."
    )
    sasl_username: str | None = option(
        None, "Who to log in as: for OAUTHBEARER, the client id.", metavar="NAME"
    )
    sasl_password: SecretStr | None = option(None, "The SASL password, or OAUTHBEARER's client secret.")
    sasl_password_file: Path | None = option(
        None, "A file that holds the SASL password. PREBUNK_SASL_PASSWORD may hold it instead."
    )
    oauth_token_url: str | None = option(None, "Where OAUTHBEARER gets its tokens.", metavar="URL")
    oauth_scope: str | None = option(None, "The scope to ask for with each token.")
    oauth_extension: dict[str, str] = option(
        {}, "A SASL extension to send with each token, such as logicalCluster=lkc-1. May be repeated."
    )
    replication_factor: int | None = option(
        None, "For topics that have to be created. Default: 3, or the number of brokers if lower.", ge=1
    )
    kafka_client: ClientChoice = option("auto", "auto is librdkafka if the extra `fast` is installed.")
    kafka_setting: dict[str, Any] = option(
        {}, "Any other setting of the Kafka client, such as compression_type=zstd. May be repeated."
    )

    def cluster(self, group: str = Cluster.group) -> Cluster | None:
        """None if no broker is named."""
        if not self.bootstrap_servers:
            return None
        tls, sasl = self._tls_settings(), self._sasl_settings()
        protocol = ("SASL_SSL" if tls else "SASL_PLAINTEXT") if sasl else ("SSL" if tls else "PLAINTEXT")
        passed = {
            name.replace(".", "_").replace("-", "_"): value if "password" in name else _typed(value)
            for name, value in self.kafka_setting.items()
        }
        settings = {"security_protocol": protocol, **tls, **sasl, **passed}
        tokens = self._tokens(settings)
        cluster = Cluster(
            self.bootstrap_servers, settings, self.replication_factor, self.kafka_client, tokens, group
        )
        if passed:
            cluster.choose()  # Only the client can say whether it has such settings.
        return cluster

    def _tls_settings(self) -> dict[str, Any]:
        if not (self.tls or self.tls_ca_file or self.tls_cert_file or self.tls_key_file):
            return {}
        if self.tls_key_file and not self.tls_cert_file:
            raise InputError("--tls-key-file needs --tls-cert-file")
        # With no password at all, OpenSSL would ask for one at the terminal.
        password = self.tls_key_password.get_secret_value() if self.tls_key_password else ""
        # The client reads these files only as it connects, and would report a bad one as the broker's fault.
        context, path = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), None
        try:
            if path := self.tls_ca_file:
                context.load_verify_locations(path)
            if path := self.tls_cert_file:
                context.load_cert_chain(path, self.tls_key_file, password)
        except OSError as error:
            raise InputError(f"{path}: cannot be used for TLS, or its key cannot: {error}") from None
        return {
            "ssl_cafile": self.tls_ca_file,
            "ssl_certfile": self.tls_cert_file,
            "ssl_keyfile": self.tls_key_file,
            "ssl_password": password,
        }

    def _sasl_settings(self) -> dict[str, Any]:
        given = (self.sasl_mechanism, self.sasl_username, self.sasl_password or self.sasl_password_file)
        if not any(given):
            return {}
        if not all(given) or (self.sasl_password and self.sasl_password_file):
            raise InputError(
                "SASL needs --sasl-mechanism, --sasl-username, and one of "
                "PREBUNK_SASL_PASSWORD and --sasl-password-file"
            )
        password = self.sasl_password.get_secret_value() if self.sasl_password else ""
        if self.sasl_password_file:
            password = read_text(self.sasl_password_file, DEFAULT_READING).rstrip("\r\n")
        return {
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": password,
        }

    def _tokens(self, settings: dict[str, Any]) -> Tokens | None:
        if self.sasl_mechanism != "OAUTHBEARER":
            if self.oauth_token_url or self.oauth_scope or self.oauth_extension:
                raise InputError("the --oauth options need --sasl-mechanism OAUTHBEARER")
            return None
        if not self.oauth_token_url:
            raise InputError("--sasl-mechanism OAUTHBEARER needs --oauth-token-url")
        for name, value in self.oauth_extension.items():
            if name == "auth" or not re.fullmatch("[A-Za-z]+", name) or not re.fullmatch("[ -~]+", value):
                raise InputError(
                    f"--oauth-extension {name!r}: SASL allows a name of letters other than auth, "
                    "and a value of printable ASCII"
                )
        return Tokens(
            self.oauth_token_url,
            settings["sasl_plain_username"],
            settings["sasl_plain_password"],
            scope=self.oauth_scope,
            extensions=self.oauth_extension,
            ca_file=self.tls_ca_file,
        )


def _typed(value: object) -> object:
    """Parse a flag's text as a number, a boolean or None where it is one, as the client needs."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads("null" if value.lower() == "none" else value.lower())
    except ValueError:
        return value
