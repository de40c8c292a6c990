"""A comparison as one HTML page that needs no network and no script."""

from replay.report.page import write_report

__all__ = ["write_report"]
