"""Fills a page's template.

What goes in is plain text and numbers, never markup. The template escapes all of it, inside the SVG too,
so an id can appear in a page only as text.
"""

from pathlib import Path

from replay.report import words
from scheduler.logs import printable


def write_page(template: str, path: Path, **values: object) -> None:
    import jinja2  # Only a command that writes a page should wait for it.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        counted=words.counted, duration=words.duration, percent=words.percent, printable=printable
    )
    page = environment.get_template(template).render(values)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
