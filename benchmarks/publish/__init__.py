"""Turn what results/ holds into the docs' tables and figures. Nothing here measures."""

from benchmarks.publish.pages import PAGES, refreshed, runs

__all__ = ["PAGES", "refreshed", "runs"]
