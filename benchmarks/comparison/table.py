"""The lines of the speed table, and whether two Monte Carlo answers agree."""

from dataclasses import dataclass
from typing import NamedTuple

# Wider than a normal's 4, because some of the errors are estimated from ten runs.
MOST_ERRORS = 5


class Goal(NamedTuple):
    """Bounds on a figure: from above if it is a time or a size, and from below if a ratio."""

    must: float
    aim: float | None
    unit: str = "x"

    def cells(self, figure: float) -> list[str]:
        def verdict(bound: float) -> str:
            is_met = figure >= bound if self.unit == "x" else figure <= bound
            return f"{bound:g}{self.unit}: {'met' if is_met else '**missed**'}"

        return [verdict(self.must), verdict(self.aim) if self.aim else ""]


@dataclass
class Line:
    work: str
    ours: str
    theirs: str = ""
    figure: float | None = None
    goal: Goal | None = None
    answers: str = ""
    is_sound: bool = True
    note: str = ""

    def cells(self) -> list[str]:
        is_ratio = self.figure is not None and (self.goal is None or self.goal.unit == "x")
        ratio = f"{self.figure:.{2 if self.figure < 10 else 1}f}x" if is_ratio else ""
        verdicts = self.goal.cells(self.figure) if self.goal else ["", ""]
        return [self.work, self.ours, self.theirs, ratio, *verdicts, self.answers]


def agreement(gaps: list[float]) -> dict[str, str | bool]:
    """A line's `answers` and `is_sound`, from differences in standard errors. NaN disagrees."""
    agree = all(abs(gap) <= MOST_ERRORS for gap in gaps)
    widest = max(map(abs, gaps))
    return {
        "answers": f"{'agree' if agree else '**DISAGREE**'} ({widest:.1f} se)",
        "is_sound": agree,
    }


def print_table(lines: list[Line]) -> None:
    header = ["work", "Backsim", "beside", "ratio", "must reach", "aim", "answers"]
    for cells in (header, ["---"] * len(header), *(line.cells() for line in lines)):
        print(f"| {' | '.join(cells)} |")
    print()
    for note in dict.fromkeys(line.note for line in lines if line.note):
        print(f"- {note}")
    print(
        f"- Answers agree if the widest gap, in brackets, is within {MOST_ERRORS} standard errors."
    )
