"""Where an HTTP server listens."""

import re
from ipaddress import ip_address
from typing import NamedTuple

from scheduler.core.errors import InputError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read `HOST:PORT` or `[IPV6]:PORT`. Without a host it is loopback: exposure has to be asked for."""
        found = re.fullmatch(r"(?:(?P<host>[\w.-]*|\[[\w:.%]+]):)?(?P<port>[0-9]{1,5})", text.strip())
        if not found or int(found["port"]) > 65_535:
            raise InputError(f"{text!r} is not HOST:PORT, such as {DEFAULT_ADDRESS}")
        return cls((found["host"] or DEFAULT_ADDRESS.host).strip("[]"), int(found["port"]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


DEFAULT_ADDRESS = Address("127.0.0.1", 9788)
