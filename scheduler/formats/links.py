"""Links in place of claims: fact checks list where a claim appeared, and a share names one of those places.

The rules for particular sites are in `links.toml`. Nothing is fetched, so a link that hides its target, as a
shortener's does, matches only if it is listed itself.
"""

import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, unquote_to_bytes, urlencode, urlsplit

from scheduler.core.contents import Catalogue
from scheduler.core.events import Content
from scheduler.formats.limits import shown

_RULES = tomllib.loads(files(__package__).joinpath("links.toml").read_text("utf-8"))
_TRACKING = re.compile("|".join(_RULES["tracking"]), re.IGNORECASE)
_AMP_PATH = re.compile(_RULES["amp_path"])
#: The second part is for Wikipedia and its sisters, whose mobile hosts are like de.m.wikipedia.org.
_HOST_PREFIX = re.compile(rf"\A(?:{_RULES['host_prefix']}(?=.*\.))+|(?<=\.)m\.(?=wik\w+\.org\Z)")
#: Wrappers that are taken off one link at most: an archive's copy of a redirect to an AMP page has three.
_MAX_WRAPPERS = 6
#: How a link's `&` is left when it is copied out of a web page's source.
ESCAPED_AND = re.compile(r"&(?:amp|#0?38);")
#: An archive may leave one slash of its target's two.
_SCHEME = re.compile(r"\A(?:(?:[a-z][a-z0-9+.-]*:)?//|https?:/)", re.IGNORECASE)
_PLAIN_PATH = re.compile(r"[\w./~-]*", re.ASCII)
#: The host, path and query of a link so plain that it needs no `urlsplit`, which is most of the cost.
_SIMPLE_LINK = re.compile(r"https?://([a-z0-9.-]+)(/[\w./~%-]*)?(?:\?([\w=&%.~+-]*))?", re.ASCII)
#: A link in prose has a scheme, `www.` or a path. It ends at a space, a quote, a symbol, or where East
#: Asian text goes on without a space.
_IN_TEXT = re.compile(
    r"(?:https?://|(?<![a-z0-9_@./-])(?:www\.|(?:[a-z0-9-]{1,63}\.){1,8}[a-z]{2,24}/))"
    r"(?:(?![,;|]https?://|\]\(|&(?:quot|lt|gt|nbsp);|(?<=[a-z0-9])[\u3040-\u9fff\uac00-\ud7af])"
    r"[^\s<>\"`“”«»\u200b-\u200f\u2014\u2028-\u2bff\u3000-\u303f\uff01-\uff1f\U0001f000-\U0001faff])+",
    re.IGNORECASE,
)


def normal_link(link: str) -> str:
    """The same text for every address of one page. What is not an address matches only itself."""
    normal = link = link.strip()
    with suppress(ValueError):
        if simple := _SIMPLE_LINK.fullmatch(link):
            host, wrappers, pages = _site(simple[1])
            if not wrappers and not pages:
                return host + _normal_path(simple[2] or "", simple[3] or "", host)
        for _ in range(_MAX_WRAPPERS):
            address = ESCAPED_AND.sub("&", _SCHEME.sub("", link))
            parts = urlsplit(f"//{address}")
            if not parts.hostname:
                break
            host, wrappers, pages = _site(parts.hostname)
            rest = _normal_path(parts.path, parts.query, host)
            if parts.fragment.startswith(("/", "!")):  # A single-page application's route.
                path, _, query = parts.fragment.lstrip("!/").partition("#")[0].partition("?")
                rest += f"#{route}" if (route := _normal_path(f"/{path}", query, host)) else ""
            normal = f"{host}{'' if parts.port in (None, 80, 443) else f':{parts.port}'}{rest}"
            for rule in pages:
                if found := re.search(rule["find"], rest):
                    return str(rule["page"].format(found[1]))
            if not (link := _target(address[len(parts.netloc) :], wrappers)):
                break
    return normal


@lru_cache(maxsize=1 << 14)
def _site(host: str) -> tuple[str, list[Any], list[Any]]:
    """The host's usual name, and the `wrappers` and `pages` of the rules that apply to it."""
    if len(host) > 253:  # The limit of DNS, which also bounds the cache's bytes.
        raise ValueError("not a host name")
    host = _HOST_PREFIX.sub("", host.rstrip("."))
    if not host.isascii():
        with suppress(UnicodeError):
            host = host.encode("idna").decode()
    host = next((name for name, others in _RULES["hosts"].items() if re.fullmatch(others, host)), host)
    wrappers, pages = (
        [rule for rule in _RULES[kind] if re.fullmatch(rule["host"], host)] for kind in ("wrappers", "pages")
    )
    return host, wrappers, pages


def _normal_path(path: str, query: str, host: str) -> str:
    path = _AMP_PATH.sub("", path.rstrip("/")) if "amp" in path else path.rstrip("/")
    if not _PLAIN_PATH.fullmatch(path):
        path = "/".join(quote(unquote_to_bytes(step), safe="") for step in path.split("/"))
    own = query and (_RULES["tracking_at"].get(host) or _RULES["tracking_at"].get(host.partition(".")[2], ()))
    kept = query and [
        (name, value)
        for name, value in parse_qsl(query, keep_blank_values=True, errors="surrogateescape")
        if not _TRACKING.fullmatch(name) and name not in own
    ]
    if not kept:
        return path
    return f"{path}?{urlencode(sorted(kept, key=lambda pair: pair[0]), errors='surrogateescape')}"


def _target(rest: str, wrappers: list[Any]) -> str:
    """The link that a redirect or an archive's copy names after its host. Empty if there is none."""
    for rule in wrappers:
        if found := re.search(rule["find"], rest):
            is_escaped = rule.get("escaped") or re.match("https?%3a", found[1], re.IGNORECASE)
            target = unquote(found[1], errors="surrogateescape") if is_escaped else found[1]
            return target if "." in _SCHEME.sub("", target).partition("/")[0] else ""
    return ""


def is_no_link(cell: str) -> bool:
    """Whether a cell is empty, an empty list, or a word that exports write for no value."""
    return cell.strip().lower() in ("", "[]", "{}", "na", "n/a", "nan", "null", "none", "\\n", "-")


def is_home_page(link: str) -> bool:
    pattern = r"[\w-]+(\.[\w-]+)+(:\d+)?(/(index\.(html?|php)|home(\.php)?))?"
    return re.fullmatch(pattern, normal_link(link)) is not None


def home_page_warning(claim: str, links: Iterable[str]) -> str | None:
    """Checkers sometimes cite only the site on which they saw a claim."""
    home = next(filter(is_home_page, links), None)
    return home and (
        f"the claim {shown(claim)} has the home page {shown(home)} as an appearance, "
        "so whoever shares that page counts as sharing the claim"
    )


def links_in(text: str) -> list[str]:
    """The distinct links in a post's text, in their order, without the punctuation that follows them."""
    return list(dict.fromkeys(map(_without_punctuation, _IN_TEXT.findall(text))))


def _without_punctuation(link: str) -> str:
    """A closing bracket stays if the link opened it, as in Wikipedia's `/Mercury_(planet)`."""
    if link[-1].isalnum():
        return link
    unopened = {close: link.count(close) - link.count(opening) for opening, close in ("()", "[]", "{}")}
    end = len(link)
    while (last := link[end - 1]) in ".,;:!?'*|~…\u2019\u060c\u061f\u0964" or unopened.get(last, 0) > 0:
        unopened[last], end = unopened.get(last, 0) - 1, end - 1
    return link[:end]


def split_links(cell: str) -> list[str]:
    """The links of one cell: between spaces, bars or commas, or as a list's text."""
    cell = cell.strip()
    cell = re.sub(r"""["'],\s*["']""", " ", cell[1:-1]).strip("\"'") if cell[:1] in ("[", "{") else cell
    links = re.split(r"[,;]?\s+|[,;|](?=https?://|www\.)", cell.replace("\\/", "/"))
    return [link for link in links if link.strip("|")]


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

    def claims(self, shared: str) -> tuple[str, ...]:
        """The claims of a link, or of all the links in a cell or a text, sorted. A page may carry several."""
        if not self._claims:
            return ()
        links = {shared}
        if re.search(r"[\s,;|\[{]", shared):
            links.update(split_links(shared), links_in(shared))
        return tuple(sorted({claim for link in links for claim in self._claims.get(normal_link(link), ())}))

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
        return claim in self.catalogue or claim in self._announced or claim in self.catalogue.rated_true

    def _add(self, claim: str, links: Iterable[str]) -> None:
        for key in map(normal_link, links):
            self._claims.setdefault(key, set()).add(claim)
