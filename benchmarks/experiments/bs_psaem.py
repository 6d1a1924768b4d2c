"""PSAEM on the growth model: Lindsten and Schön, Figure 5.8."""

from measuring import header, line

from experiments import quadrature
from experiments.jobs import BS_GROWTH, run, simulate
from experiments.study import EXACT, Study

TRUTH = {"process": 1.0, "noise": 0.1}


def noise_variances(study: Study) -> None:
    rows, iterations = study.size((1500, 2000), (60, 400))
    data, _ = simulate(BS_GROWTH, rows, **TRUTH)
    exact = quadrature.peak(
        lambda *variances: quadrature.growth(data["y"], *variances).filter()[0], [*TRUTH.values()]
    )
    job = {"model": BS_GROWTH, "data": data, "start": dict.fromkeys(TRUTH, 2.0)}
    fit = run("fit", job, 2, "psaem", particles=15, iterations=iterations, refine=False)

    header("variance", "true", "`psaem`", "its standard error", "maximum by quadrature")
    with study.plot(columns=2) as panels:
        for axes, (name, truth), best in zip(panels, TRUTH.items(), exact.point, strict=True):
            found = fit.parameters[name]
            line(name, truth, f"{found['estimate']:.4f}", f"{found['se']:.4f}", f"{best:.4f}")
            path = fit.arrays[f"iterates/{name}"]
            axes.loglog(range(1, len(path) + 1), path, "C1", label="PSAEM, N = 15")
            axes.axhline(best, label="exact maximum", **EXACT)
            axes.axhline(truth, label="true value", color="grey", linestyle=":")
            axes.set(xlabel="iteration", ylabel=f"{name} variance")
