import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import tqdm

import backsim
from tests.client.jobs import ENDLESS, MODEL, QUICK, numbers


def test_importing_the_client_loads_nothing_heavy():
    program = "import sys, backsim, backsim._cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "backsim" in loaded
    assert not {"numba", "celery", "fastapi", "pandas", "polars", "scipy"} & set(loaded)


def test_only_the_listed_names_are_public():
    public = {name for name in dir(backsim) if not name.startswith("_")}
    assert public - {"sequential"} == set(backsim.__all__) - {"__version__"}


@pytest.mark.parametrize(
    ("change", "kind", "cause"),
    [
        ({"model": MODEL.replace("~ Gamma", "~ Gama")}, backsim.ModelError, "line 4, column 9"),
        ({"data": {"depth": [1.0]}}, backsim.InvalidJobError, "thickness"),
        ({"data": np.array([1, np.inf])}, backsim.InvalidJobError, "(?s)(?=.*row 2).*inf"),
        ({"paramters": {}}, backsim.InvalidJobError, "paramters"),
        ({"method": {"particles": 0}}, backsim.InvalidJobError, "particles"),
        ({"model": MODEL.replace("exp(-x)", "sqrt(-x^2)")}, backsim.JobFailedError, "row 1"),
    ],
)
def test_a_server_and_this_process_raise_the_same_error(server_url, change, kind, cause):
    with pytest.raises(kind, match=cause) as local:
        backsim.run(**QUICK | change)
    with pytest.raises(kind) as remote:
        backsim.Client(server_url).submit(**QUICK | change).result()
    copy = pickle.loads(pickle.dumps(remote.value))
    assert local.type is remote.type is type(copy) is kind
    assert vars(local.value) == vars(remote.value) == vars(copy)


def test_a_frame_runs_with_its_index_as_time_and_its_other_columns_ignored(server_url):
    days = ["2020-01-01", "2020-01-02", "2020-01-03"]
    frame = pd.DataFrame(
        {**QUICK["data"], "ratio": [np.inf, 0, 1], "note": ["a", None, object()]},
        index=pd.DatetimeIndex(days, name="day"),
    )
    result = backsim.Client(server_url).submit(**QUICK | {"data": frame, "time": "day"}).result()
    assert result.time == days
    assert result.log_likelihood == backsim.run(**QUICK).log_likelihood


def test_a_result_outlives_its_client_and_pickles_whole(server_url):
    with backsim.Client(server_url) as client:
        result = client.submit(**QUICK | {"task": "smooth"}).result()
    copy = pickle.loads(pickle.dumps(result))
    assert server_url.encode() not in pickle.dumps(result)
    paths, summary = copy.arrays["states/x"], result.states["x"]
    # The summary weighs the replicates, which moves it by a small part of its error.
    assert (abs(paths.mean(axis=0) - summary["mean"]) < summary["mcse"]).all()


def test_another_client_reattaches_by_id_or_by_idempotency_key(server_url):
    unseeded = QUICK | {"seed": None, "idempotency_key": "reattach"}
    job = backsim.Client(server_url).submit(**unseeded)
    other = backsim.Client(server_url)
    assert numbers(other.job(job.id).result().to_dict()) == numbers(job.result().to_dict())
    assert other.submit(**unseeded).id == job.id


@pytest.mark.parametrize("job_id", ["0" * 32, "", "..", "a/b?c"])
def test_an_unknown_id_is_not_found(server_url, job_id):
    with pytest.raises(backsim.NotFoundError):
        backsim.Client(server_url).job(job_id)


def test_a_timeout_leaves_the_job_running_and_cancel_ends_it(server_url):
    job = backsim.Client(server_url).submit(**ENDLESS)
    try:
        with pytest.raises(TimeoutError, match=job.id):
            job.result(timeout=0.2)
        assert job.info()["status"] in ("queued", "running")
    finally:
        job.cancel()
    with pytest.raises(backsim.JobCancelledError):
        job.result()


def test_the_bar_names_a_pilot_and_guesses_no_time_from_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)  # a notebook, where the bar is drawn
    monkeypatch.setattr(tqdm, "tqdm", partial(tqdm.tqdm, mininterval=0))
    backsim.run(**QUICK | {"task": "smooth"})
    drawn = capsys.readouterr().err.split("\r")
    stages = [line.split()[0] for line in drawn if line.strip()]
    assert list(dict.fromkeys(stages)) == ["starting", "choosing", "running"]
    assert not any("left" in line for line in drawn if line.startswith("choosing"))


def test_cancelling_a_finished_job_leaves_its_result(server_url):
    job = backsim.Client(server_url).submit(**QUICK)
    first = job.result()
    job.cancel()
    assert job.result().to_dict() == first.to_dict()


@pytest.mark.parametrize("url", ["127.0.0.1:8000", "localhost", "redis://localhost", "http://"])
def test_a_malformed_url_is_refused_with_an_example(url):
    with pytest.raises(ValueError, match="looks like http://"):
        backsim.Client(url)
