"""A peer's side of `Bench.ask`: a line of JSON in, and one out. Standard library only."""

import json
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Any


def answer(packages: list[str], *works: Callable[..., dict[str, Any]]) -> None:
    print(" with ".join(f"{name} {version(name)}" for name in packages), flush=True)
    by_name = {work.__name__: work for work in works}
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(by_name[name](**arguments), default=lambda x: x.tolist()), flush=True)
