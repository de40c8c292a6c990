"""Helpers for the tests of readers."""

from pathlib import Path
from typing import Any

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from scheduler.core.limits import DEFAULT_LIMITS
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.reading import Reading

#: Each example overwrites the same file, so one temporary folder serves them all.
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
AWKWARD_IDS = [
    *("007", "7", "NA", "null", "a#b", "#tag", "# note", "% x", "//x", "user", "id", "follower", "followee"),
    *(
        "=1+1",
        "'=1",
        "'",
        "@anna",
        "-5",
        "+1",
        "a,b",
        "a;",
        "a,",
        " a",
        "b ",
        '"',
        "a\nb",
        "\ufeffa",
        "sep=;",
    ),
    *("{", "[", "<?xml", "graph [", "é", "\U0001f600", "\t", "\\", "user,x", "```", "a\n\nb", "a\n# b"),
]
ids = st.sampled_from(AWKWARD_IDS) | st.text(
    st.characters(codec="utf-8", exclude_characters="\r\0\ufeff"), min_size=1, max_size=6
)


class Folder:
    """Saves a file, and collects what reading it warns of."""

    def __init__(self, path: Path) -> None:
        self.path = path / "input.csv"
        self.warnings: list[str] = []
        self.limits = DEFAULT_LIMITS

    def save(self, content: str | bytes) -> Path:
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        return self.path

    def reading(self, **options: Any) -> Reading:
        self.warnings = []
        return Reading(warn=self.warnings.append, limits=self.limits, **options)

    def read(self, reader: Any, content: str | bytes, **options: Any) -> Any:
        return reader(self.save(content), self.reading(**options))

    def warned(self, *phrases: str) -> bool:
        return any(all(phrase in warning for phrase in phrases) for warning in self.warnings)


def edges_of(graph: LoadedGraph) -> dict[tuple[str, str], float | None]:
    """By (follower, followee), the probability."""
    names = graph.ids.to_pylist()
    chances = [float("nan")] * graph.edge_count if graph.probability is None else graph.probability.tolist()
    return {
        (names[follower], names[followee]): round(chance, 6) if chance == chance else None
        for follower, followee, chance in zip(graph.followers, graph.followees(), chances, strict=True)
    }
