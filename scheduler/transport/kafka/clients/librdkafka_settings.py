"""Translates settings for librdkafka. They come by kafka-python's names, or by its own with `_` for `.`."""

import ssl
from collections.abc import Mapping
from typing import Any

from scheduler.core.errors import InputError
from scheduler.transport.kafka.clients.kafka_python import knows

_SAME_NAMES = (
    *("batch_size", "check_crcs", "client_dns_lookup", "client_id", "client_rack", "compression_type"),
    *("connections_max_idle_ms", "delivery_timeout_ms", "fetch_max_bytes", "fetch_min_bytes", "linger_ms"),
    *("max_in_flight_requests_per_connection", "max_partition_fetch_bytes", "receive_message_max_bytes"),
    *("reconnect_backoff_max_ms", "reconnect_backoff_ms", "retry_backoff_ms", "sasl_mechanism"),
    *("security_protocol", "transaction_timeout_ms"),
)
#: By kafka-python's name for a setting, librdkafka's.
LIBRDKAFKA_NAMES = {
    **{name: name.replace("_", ".") for name in _SAME_NAMES},
    "fetch_max_wait_ms": "fetch.wait.max.ms",
    "max_request_size": "message.max.bytes",
    "metadata_max_age_ms": "topic.metadata.refresh.interval.ms",
    "receive_buffer_bytes": "socket.receive.buffer.bytes",
    "request_timeout_ms": "socket.timeout.ms",
    "sasl_plain_password": "sasl.password",
    "sasl_plain_username": "sasl.username",
    "send_buffer_bytes": "socket.send.buffer.bytes",
    "ssl_cafile": "ssl.ca.location",
    "ssl_certfile": "ssl.certificate.location",
    "ssl_ciphers": "ssl.cipher.suites",
    "ssl_crlfile": "ssl.crl.location",
    "ssl_keyfile": "ssl.key.location",
    "ssl_password": "ssl.key.password",
}
#: Settings that apply only to kafka-python's own connections, or that this package reads itself.
NOT_PASSED_ON = (
    *("bootstrap_timeout_ms", "group_instance_id", "heartbeat_interval_ms", "max_poll_interval_ms"),
    *("max_poll_records", "metrics_enabled", "ssl_check_hostname"),
)
_MECHANISMS = (None, "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")


def translate(settings: Mapping[str, Any]) -> dict[str, str]:
    """Raises `InputError` for a setting that librdkafka lacks. Its own names are passed on unchecked."""
    own = {}
    for name, value in settings.items():
        dotted = name.replace("_", ".")
        if name in LIBRDKAFKA_NAMES:
            if value not in (None, "") or name == "compression_type":
                own[LIBRDKAFKA_NAMES[name]] = _text(value)
        elif knows(name):
            if name not in NOT_PASSED_ON:
                raise InputError(f"librdkafka has nothing like kafka-python's setting {name}")
        elif name.startswith(("ssl_", "sasl_", "enable_ssl_", "enable_sasl_")):
            raise InputError(
                f"the Kafka setting {dotted} would not reach the connections that kafka-python makes: "
                "use the TLS and SASL options, or kafka-python's name for it"
            )
        else:
            own[dotted] = _text(value)
    if (mechanism := settings.get("sasl_mechanism")) not in _MECHANISMS:
        raise InputError(f"librdkafka cannot log in with {mechanism}")
    if own.get("security.protocol", "").endswith("SSL"):
        return {**_tls_defaults(settings), **own}
    return own


def _tls_defaults(settings: Mapping[str, Any]) -> dict[str, str]:
    """kafka-python's TLS defaults. librdkafka's bundled OpenSSL may look elsewhere for CA certificates."""
    system = ssl.get_default_verify_paths()
    defaults = {
        "ssl.ca.location": system.cafile or system.capath,
        "ssl.key.location": settings.get("ssl_certfile"),
        "ssl.endpoint.identification.algorithm": settings.get("ssl_check_hostname", True) and "https",
    }
    return {name: str(value or "none") for name, value in defaults.items() if value is not None}


def _text(value: object) -> str:
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
