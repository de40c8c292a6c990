"""Reports on small recordings, and a way to read them."""

from html.parser import HTMLParser

from replay.compare import compare
from replay.recording import Recording
from replay.report.page import write_report
from scheduler.core.arrays import texts
from scheduler.core.events import Share, in_steps
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import MINUTE

SECTIONS = ["table", "pushes", "timeline", "peaks", "leads", "trade", "calibration"]
HOSTILE = [
    "<script>document.title='run'</script>",
    "</title></circle></svg><img src=x onerror=alert(1)>",
    '" onmouseover="alert(1)\' &amp; ]]><!--',
    r"$\frac{a$ and $5",
    "{{ 7 * 7 }}{% raw %}",
    "w" * 250,
]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.elements, self._text = source, [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self._text.append(data)

    @property
    def text(self):
        return " ".join("".join(self._text).split())

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]


def report(folder, recording, settings, guarded=None, **options):
    comparison = compare(recording, settings, guarded)
    write_report(comparison, folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8")), comparison


def chain(reader, claims, name="chain"):
    """Each claim goes from `source` to `friend` in ten minutes, and so exposes `reader`."""
    graph = LoadedGraph.from_columns(texts(["friend", reader]), texts(["source", "friend"]))
    shares = [Share("source", claim, MINUTE) for claim in sorted(claims)]
    shares += [Share("friend", claim, 11 * MINUTE) for claim in sorted(claims)]
    return Recording(graph, list(in_steps(shares)), name)
