"""Arrays and outputs in tables, trees, pictures and files."""

import re
from functools import cache
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import backsim
from backsim_core.report.axes import Axis
from backsim_core.report.heat_map import heat_map

matplotlib.use("agg")

LABELS = ["<b>&amp;", "$x^{$", "=1+1/é"]
MODEL = """
dimensions:
  site = ["<b>&amp;", "$x^{$", "=1+1/é"]
  time = 14
constants:
  w[site]
parameters:
  b[site] ~ Normal(0, 1)
  c[time] ~ Normal(0, 1)
  P[site, site] = diag(b)
initial:
  x[site] ~ Normal(b, 1)
transition:
  x ~ Normal(0.5 * x[t-1] + b, 1)
observation:
  y[site] ~ Normal(w * x, 1)
outputs:
  total = sum(x)
  spread = c * total
  root = sqrt(x[0])
"""
Y = np.random.default_rng(1).normal(size=(15, 3)).round(2)


@cache
def posterior():
    method = {"name": "kalman_mh", "chains": 2, "warmup": 10, "draws": 20}
    data = dict(zip((f"y[{label}]" for label in LABELS), Y.T, strict=True))
    job = {"model": MODEL, "data": data, "constants": {"w": [1, 2, 3]}}
    return backsim.run(task="sample", method=method, horizon=2, seed=1, **job)


def test_tables_and_saved_results_go_by_entry(tmp_path):
    posterior().save(tmp_path / "saved")
    result = backsim.load(tmp_path / "saved")
    draws = result.to_pandas("draws")
    np.testing.assert_array_equal(draws["b[=1+1/é]"], result.arrays["parameters/b"][..., 2].ravel())
    np.testing.assert_array_equal(draws["P[=1+1/é,=1+1/é]"], draws["b[=1+1/é]"])
    means = result.to_pandas("outputs").loc["spread[13]", "mean"]
    np.testing.assert_allclose(means, result.arrays["outputs/spread"][..., 13].mean(axis=(0, 1)))
    assert "total" in result.to_pandas("forecast").index
    assert np.isnan(result.outputs["root"]["mean"]).any()
    assert "spread[13]" in result.summary() and "spread[5]" not in result.summary()


def test_arviz_gets_dimensions_and_labels():
    result = posterior()
    tree = result.to_arviz()
    assert tree["posterior"]["P"].dims == ("chain", "draw", "site", "site_bis")
    assert tree["posterior_states"]["spread"].dims == ("chain", "draw", "time", "time_")
    assert tree["predictions"]["total"].dims == ("chain", "draw", "time")
    mean = tree["posterior"]["b"].sel(site=LABELS[1]).mean()
    assert mean == pytest.approx(result.parameters[f"b[{LABELS[1]}]"]["mean"])
    np.testing.assert_array_equal(tree["observed_data"]["y"].sel(site=LABELS[2]), Y[:, 2])


def test_plots_take_arrays_and_entries():
    result = posterior()
    figure = result.plot("spread", "x", "c", f"b[{LABELS[1]}]")
    figure.canvas.draw()
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles[:6] == ["spread", *(f"x[{k}]" for k in LABELS), "c", f"b[{LABELS[1]}]"]
    shown = figure.axes[0].collections[0].get_array()
    np.testing.assert_array_equal(shown[4, :15], result.outputs["spread[4]"]["mean"])
    pyplot.close(figure)


def test_the_report_draws_arrays_and_keeps_labels_as_text(tmp_path):
    posterior().report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    body = ElementTree.fromstring(text[text.index("<body>") : text.index("</html>")])
    titles = [figure.find("figcaption/b").text for figure in body.iter("figure")]
    assert {"total", "spread", "spread[13]", "c", *(f"y[{k}]" for k in LABELS)} <= set(titles)
    assert "spread[5]" not in titles


def test_a_heat_map_shades_each_cell_by_its_value():
    values = np.array([[-4, 0, np.nan, 2], [2, 2, 4, -2]])
    times, axis = np.arange(4.0), Axis(-0.5, 3.5, [])
    figure = ElementTree.fromstring(
        heat_map("x", "", "states", ["a", "b"], values, times, axis, (-4, 4))
    )
    read = np.full((2, 4), np.nan)
    for path in figure.findall("svg/svg/path"):
        value = (
            (float(path.get("opacity")) - 0.1) / 0.9 * (-4 if "below" in path.get("class") else 4)
        )
        for left, stripe, width in np.array(re.findall(r"M(\d+),(\d+)h(\d+)", path.get("d")), int):
            read[stripe, left // 375 : (left + width) // 375] = value
    np.testing.assert_allclose(read, values, atol=1e-9)
