"""The worked examples, each a folder with model.txt, job.yaml and data.csv."""

from dataclasses import dataclass
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Example:
    name: str
    description: str
    """The comment that opens its job file."""
    folder: Path


def list_examples() -> dict[str, Example]:
    """By name, in alphabetical order."""
    shipped = _PACKAGE / "_examples"
    root = shipped if shipped.is_dir() else _PACKAGE.parents[1] / "examples"
    return {
        job.parent.name: Example(job.parent.name, _description(job), job.parent)
        for job in sorted(root.glob("*/job.yaml"))
    }


def _description(job: Path) -> str:
    first_line = job.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.lstrip("# ") if first_line.startswith("#") else ""
