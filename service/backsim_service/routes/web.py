"""The page, the API's documentation, and their files. They hold no user's data, so need no key."""

from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

from fastapi import APIRouter, Response
from ruamel.yaml import YAML

from backsim_core import report
from backsim_core.examples import Example, list_examples
from backsim_service.problems import Refusal

_MEDIA_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_FOLDER = files("backsim_service") / "web"

router = APIRouter(include_in_schema=False)


@router.get("/")
def get_page() -> Response:
    # The report's frame inherits this policy.
    return _served(_FOLDER / "index.html", "text/html", report.STYLE_SOURCE)


@router.get("/docs")
def get_docs() -> Response:
    return _served(_FOLDER / "docs.html", "text/html")


@router.get("/web/examples.json")
def get_examples() -> dict[str, Any]:
    return {name: _described(example) for name, example in list_examples().items()}


def _described(example: Example) -> dict[str, Any]:
    def text(name: str) -> str:
        return (example.folder / name).read_text("utf-8")

    job = YAML(typ="safe").load(text("job.yaml"))
    constants = job.get("constants")
    named = [*(constants.values() if isinstance(constants, dict) else [constants])]
    named.append(job.get("covariates"))
    return {
        "description": example.description,
        "model": text("model.txt"),
        "job": job,
        "table": text("data.csv"),
        "files": {name: text(name) for name in named if isinstance(name, str)},
    }


@router.get("/web/{name}")
def get_file(name: str) -> Response:
    if name not in _files():
        raise Refusal(404, "not_found", "The page has no such file.")
    return _served(_files()[name], _MEDIA_TYPES[name.rpartition(".")[2]])


@cache
def _files() -> dict[str, Traversable]:
    own = [file for file in _FOLDER.iterdir() if file.name.rpartition(".")[2] in _MEDIA_TYPES]
    swagger = files("fastapi_offline") / "static"
    borrowed = [swagger / "swagger-ui-bundle.js", swagger / "swagger-ui.css"]
    return {file.name: file for file in own + borrowed}


def _served(file: Traversable, media_type: str, styles: str = "") -> Response:
    headers = {
        "Content-Security-Policy": f"{_POLICY}; style-src 'self' {styles}".strip(),
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }
    return Response(file.read_bytes(), media_type=media_type, headers=headers)
