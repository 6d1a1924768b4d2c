"""Jobs that the client's tests share."""

from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
VARVE = REPOSITORY / "examples" / "varve"
MODEL = (VARVE / "model.txt").read_text()
PARAMETERS = {"phi": 0.95, "tau": 50}

QUICK = {
    "task": "filter",
    "model": MODEL,
    "data": {"thickness": [26.28, None, 42.28]},
    "parameters": PARAMETERS,
    "seed": 1,
}
# Long enough that no test sees it end: whoever submits it cancels it.
ENDLESS = {
    "task": "sample",
    "model": MODEL,
    "data": str(VARVE / "data.csv"),
    "method": {"name": "pgas", "chains": 1, "warmup": 10**6, "draws": 100},
}


def numbers(document):
    """A JSON result less its timing, the only part that may differ between runs."""
    return {name: value for name, value in document.items() if name != "timing"}
