"""Links in place of claims: fact checks list where a claim appeared, and a share names one of those places.

Nothing is fetched, so a shortened link matches only if it is listed itself.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from urllib.parse import parse_qsl, quote, unquote_to_bytes, urlencode, urlsplit

from scheduler.core.contents import Catalogue
from scheduler.core.events import Content

_TRACKING = re.compile(
    r"(utm|mtm|pk|hsa)_.*|(fb|g|d|ms|y|tw|tt)clid|[gw]braid|gad_(source|campaignid)|gclsrc|srsltid|igsh(id)?"
    r"|mibextid|mc_[ce]id|_ga|_gl|_hs(enc|mi)|__hs(tc|sc|fp)|mkt_tok|ref_(src|url)|li_fat_id|vero_(id|conv)"
    r"|oly_(anon|enc)_id|s_cid|_openstat|__(cft|tn)__.*",
    re.IGNORECASE,
)
#: What these sites' share buttons add. On any other site, such a name may choose the page.
_TRACKING_AT = {
    "x.com": ("s", "t"),
    "twitter.com": ("s", "t"),
    "youtube.com": ("si", "feature"),
    "youtu.be": ("si", "feature"),
}
#: How a link's `&` is left when it is copied out of a web page's source.
_ESCAPED_AND = re.compile(r"&(?:amp|#0?38);")
_SCHEME = re.compile(r"\A(?:[a-z][a-z0-9+.-]*:)?//", re.IGNORECASE)


def normal_link(link: str) -> str:
    """The same text for every spelling of one address. What is not an address matches only itself."""
    link = link.strip()
    try:
        parts = urlsplit("//" + _ESCAPED_AND.sub("&", _SCHEME.sub("", link)))
        host, port = (parts.hostname or "").rstrip(".").removeprefix("www."), parts.port
        if not host.isascii():
            with suppress(UnicodeError):
                host = host.encode("idna").decode()
        path = "/".join(quote(unquote_to_bytes(step), safe="") for step in parts.path.rstrip("/").split("/"))
        kept = [
            (name, value)
            for name, value in parse_qsl(parts.query, keep_blank_values=True, errors="surrogateescape")
            if not _TRACKING.fullmatch(name) and name not in _TRACKING_AT.get(host, ())
        ]
        query = urlencode(sorted(kept, key=lambda pair: pair[0]), errors="surrogateescape")
    except ValueError:
        return link
    if not host:
        return link
    return f"{host}{'' if port in (None, 80, 443) else f':{port}'}{path}{'?' if query else ''}{query}"


def links_in(text: str) -> list[str]:
    """The distinct links in a post's text, in their order."""
    return list(dict.fromkeys(link.rstrip(".,;:!?)") for link in re.findall(r"https?://[^\s<>\"]+", text)))


class Appearances:
    """Which claims each link spreads.

    A claim's links are the catalogue's, and those of the last `prebunk` event that listed any. That depends
    only on the catalogue and on each claim's latest content, so a restart from those two changes nothing.
    """

    def __init__(
        self, catalogue: Mapping[str, Content], announced: Mapping[str, Content] | None = None
    ) -> None:
        """`announced` is what events have said of each claim in an earlier run."""
        self.catalogue = Catalogue.of(catalogue)
        self._announced: dict[str, tuple[str, ...]] = {}
        self._claims: dict[str, set[str]] = {}
        for claim, content in catalogue.items():
            self._add(claim, content.appearances)
        for claim, content in (announced or {}).items():
            self.announce(claim, content)

    def __len__(self) -> int:
        """How many distinct links are known."""
        return len(self._claims)

    def example(self) -> str | None:
        return next(iter(self._claims), None)

    def claims(self, link: str) -> tuple[str, ...]:
        """Sorted. One page may carry several claims, and to share it is to share each."""
        return tuple(sorted(self._claims.get(normal_link(link), ()))) if self._claims else ()

    def announce(self, claim: str, content: Content) -> None:
        """Take in a `prebunk` event's content. One without links keeps those of the claim's earlier event."""
        if content.appearances:
            self.forget([claim])
            self._add(claim, content.appearances)
        self._announced[claim] = content.appearances or self._announced.get(claim, ())

    def forget(self, claims: Iterable[str]) -> None:
        """Leave these with what the catalogue says."""
        for claim in claims:
            for key in set(map(normal_link, self._announced.pop(claim, ()))):
                self._claims[key].discard(claim)
                if not self._claims[key]:
                    del self._claims[key]
            self._add(claim, self.catalogue.get(claim, Content()).appearances)

    def has_content(self, claim: str) -> bool:
        return claim in self.catalogue or claim in self._announced

    def _add(self, claim: str, links: Iterable[str]) -> None:
        for key in map(normal_link, links):
            self._claims.setdefault(key, set()).add(claim)
