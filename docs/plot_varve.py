"""Draw varve.svg with the report's charts:

backsim run examples/varve/job.yaml --json | python docs/plot_varve.py > docs/varve.svg
"""

import json
import sys

import numpy as np

from backsim_core.examples import list_examples
from backsim_core.report.document import STYLE
from backsim_core.report.markup import tag
from backsim_core.report.series import Timeline

WIDTH, HEIGHT = 860, 400
OWN_STYLE = "rect { fill: var(--paper) } .title { font-size: 13px; fill: var(--ink) }"


def panel(title, chart, top, height):
    place = {"x": 52, "y": top + 10, "width": WIDTH - 72, "height": height}
    return [
        tag("text", "title", title, x=18, y=top),
        tag("svg", "chart", chart.svg(title), **place),
    ]


result = json.load(sys.stdin)
data = np.genfromtxt(list_examples()["varve"].folder / "data.csv", delimiter=",", names=True)
timeline, fitted = Timeline(result), result["observations"]["thickness"]
seen, _ = timeline.chart("observations", "thickness", fitted, data["thickness"], detail=320)
hidden, _ = timeline.chart("states", "x", result["states"]["x"], detail=320)
parts = [
    tag("style", "", STYLE + OWN_STYLE),
    tag("rect", "", width=WIDTH, height=HEIGHT, rx=8),
    *panel("Varve thickness by year, with the fitted mean and 95% band", seen, 26, 170),
    *panel("The hidden log level x, with its 95% band", hidden, 254, 106),
]
size = {"viewBox": f"0 0 {WIDTH} {HEIGHT}", "width": WIDTH, "height": HEIGHT}
print(tag("svg", "", *parts, xmlns="http://www.w3.org/2000/svg", **size))
