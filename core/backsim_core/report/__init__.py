"""A job's result as one HTML file that needs no script and no other file."""

from backsim_core.report.document import STYLE_SOURCE, render

__all__ = ["STYLE_SOURCE", "render"]
