"""An observation from any distribution of the language, for any state."""

from collections.abc import Callable
from dataclasses import dataclass

from ..design import Maker


@dataclass(frozen=True)
class Signal:
    """Three expressions in the state, each varying by about 1 or less."""

    real: str
    positive: str
    chance: str


def real_signal(expression: str) -> Signal:
    return Signal(expression, f"exp(0.5 * {expression})", f"logistic({expression})")


def observe(make: Maker, signal: Signal) -> list[str]:
    return [make.pick(_located, _located, _positive, _counted, _counted, _several)(make, signal)]


def noise(make: Maker) -> str:
    return make.knob("r", make.size((0.4, 1.5), (0.01, 0.1), (10, 100)), "positive")


def _located(make: Maker, signal: Signal) -> str:
    mean, r = signal.real, noise(make)
    return "y ~ " + make.pick(
        f"Normal({mean}, {r})",
        f"Normal({mean}, var={r}^2)",
        f"Normal(0, {r} * {signal.positive})",
        f"StudentT({make.size((3, 10), (0.5, 2), (1e3, 1e7)):g}, {mean}, {r})",
        f"Laplace({mean}, {r})",
        f"Cauchy({mean}, {r})",
        f"TruncatedNormal({mean}, {r}, low={make.size((0.1, 0.5), (3, 8))})",
        f"TruncatedNormal({mean}, {r}, -1, 2)",
        f"Censored(Normal({mean}, {r}), low=-0.5, high=1.5)",
        f"Rounded(Normal(4 * ({mean}), 4 * {r}))",
        f"Truncated(Cauchy({mean}, {r}), -1, 2)",
        f"Mixture([0.8, 0.2], [Normal({mean}, {r}), Normal({mean}, 5 * {r})])",
        f"VonMises(3 * {signal.chance}, 1 / {r}^2)",
    )


def _positive(make: Maker, signal: Signal) -> str:
    mean, chance = signal.positive, signal.chance
    k = make.knob("shape", make.size((2, 8), (0.05, 0.5), (100, 3000)), "positive")
    unit = make.knob("unit", make.size((0.5, 5), (1e-9, 1e-5), (1e4, 1e8)), "positive")
    return "y ~ " + make.pick(
        f"Gamma(shape={k}, rate={k} / ({unit} * {mean}))",
        f"Gamma(shape={k} * {mean}, scale={unit})",
        f"InverseGamma({k}, {unit} * {mean})",
        f"LogNormal(log({unit} * {mean}), 1 / sqrt({k}))",
        f"Exponential(rate={unit} / {mean})",
        f"Exponential(scale={unit} * {mean})",
        f"Weibull(sqrt({k}), {unit} * {mean})",
        f"HalfNormal({unit} * {mean})",
        f"Beta(2 * {k} * (0.02 + {chance}), 2 * {k} * (1.02 - {chance}))",
    )


def _counted(make: Maker, signal: Signal) -> str:
    level = make.knob("level", make.size((1, 8), (0.01, 0.2), (200, 5000)), "positive")
    size = make.knob("size", make.size((2, 10), (0.05, 0.5), (1e4, 1e7)), "positive")
    seen = make.knob("seen", make.size((0.6, 0.9), (0.001, 0.05)), "chance")
    trials = int(make.size((3, 15), (300, 5000)))
    return "y ~ " + make.pick(
        f"Poisson({level} * {signal.positive})",
        f"NegativeBinomial(mean={level} * {signal.positive}, size={size})",
        f"Binomial({trials}, {signal.chance})",
        f"Binomial({trials}, {seen} * {signal.chance})",
        f"Bernoulli({seen} * {signal.chance})",
        f"BetaBinomial({trials}, 4 * {signal.positive}, {size})",
        f"ZeroInflated(1 - {seen}, Poisson({level} * {signal.positive}))",
    )


def _several(make: Maker, signal: Signal) -> str:
    p, trials = signal.chance, int(make.size((3, 12), (100, 2000)))
    split = make.knob("split", make.size((0.3, 0.7), (0.001, 0.02)), "chance")
    chances = f"[{p} * {split}, {p} * (1 - {split}), 1 - {p}]"

    def pair() -> str:
        r, rho = noise(make), make.pick(0.5, -0.3, *[0.99] * make.is_extreme)
        cov = f"[[{r}^2, {rho} * {r}], [{rho} * {r}, 1]]"
        return f"[y, z] ~ MvNormal([{signal.real}, {signal.chance}], cov={cov})"

    options: list[Callable[[], str]] = [
        lambda: f"y ~ Categorical({chances})",
        lambda: f"[y, z, w] ~ Multinomial({trials}, {chances})",
        lambda: f"[y, z] ~ EulerMultinomial({trials}, [{signal.positive}, {split}], 0.5)",
        pair,
    ]
    return make.pick(*options)()
