"""Run folders in; tables and figures out."""

from shsodm_garage.report.page import write_report

__all__ = ["write_report"]
