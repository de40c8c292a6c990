"""Kafka Connect's JsonConverter and Debezium's envelopes, run from their own jars."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.broker import KAFKA_VERSION

DEBEZIUM_VERSION = "3.0.8.Final"
_POM = f"""<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>connect</artifactId>
<version>1</version><dependencies>
<dependency><groupId>org.apache.kafka</groupId><artifactId>connect-json</artifactId>
<version>{KAFKA_VERSION}</version></dependency>
<dependency><groupId>org.apache.kafka</groupId><artifactId>connect-transforms</artifactId>
<version>{KAFKA_VERSION}</version></dependency>
<dependency><groupId>io.debezium</groupId><artifactId>debezium-core</artifactId>
<version>{DEBEZIUM_VERSION}</version><exclusions><exclusion><groupId>com.fasterxml.jackson.core</groupId>
<artifactId>*</artifactId></exclusion></exclusions></dependency>
</dependencies></project>"""


def converted(lines):
    """The key and value of each message that `Changes.java` makes of these lines."""
    source = Path(__file__).with_name("Changes.java")
    command = ["java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{_jars()}/*", source]
    done = subprocess.run(command, input="\n".join(lines).encode(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return [(key, value or None) for key, value in (line.split(b"\t") for line in done.stdout.splitlines())]


def _jars():
    if not (shutil.which("javac") and shutil.which("mvn")):
        pytest.skip("Kafka Connect's converter needs a JDK and Maven")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "prebunk-scheduler"
    jars = cache / f"connect-{KAFKA_VERSION}-{DEBEZIUM_VERSION}"
    if not jars.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            Path(folder, "pom.xml").write_text(_POM)
            command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            with suppress(OSError):  # Another run got there first.
                Path(folder, "jars").rename(jars)
    return jars
