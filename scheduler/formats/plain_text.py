"""Text without the HTML that publishing systems leave in it.

Only what is certainly markup is taken out, since a prebunk may also say `a<b`, `<name>` or `?a=1&copy=2`.
An HTML parser would take those for tags and entities.
"""

import html
import re
from html.entities import html5

_BLOCKS = (
    "p|br|div|li|ul|ol|h[1-6]|blockquote|tr|table|tbody|hr|section|article|figure|figcaption|pre|html|body"
    "|thead|tfoot|caption|center|header|footer|aside|main|nav|dl|dt|dd|details|summary"
)
_INLINE = (
    "a|b|i|u|s|em|strong|span|font|small|sub|sup|mark|code|cite|q|abbr|time|img|iframe|td|th|del|ins|o:p"
    "|video|audio|source|picture|embed|svg|path|button|strike|big|tt|wbr|nobr|bdi|meta"
)
_TAG = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style)(?:\s[^<>]*)?>.*?(?:</\1>|\Z)|<!\[CDATA\[|\]\]>\s*\Z"
    rf"|</?(?:(?P<block>{_BLOCKS})|{_INLINE})(?:\s[^<>=]*+=[^<>]*+|\s*+/?)>",
    re.IGNORECASE | re.DOTALL,
)
_ENTITY = re.compile(r"&(#\d{1,7};|#x[0-9a-f]{1,6};|[a-z][a-z0-9]{1,30};)", re.IGNORECASE)
_CONTROL = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
#: Feeds often escape their HTML once more, and some twice.
_MAX_ESCAPES = 3


def plain_text(text: str) -> str:
    for _ in range(_MAX_ESCAPES):
        if "<" not in text and "&" not in text:
            break
        text, tags = _TAG.subn(lambda tag: "\n" if tag["block"] else "", text)
        if tags:
            text = "\n".join(filter(None, (" ".join(line.split()) for line in text.split("\n"))))
        text = _ENTITY.sub(_character, text)
    return _CONTROL.sub("", text).strip()


def _character(entity: re.Match[str]) -> str:
    return html.unescape(entity[0]) if entity[1].startswith("#") else html5.get(entity[1], entity[0])
