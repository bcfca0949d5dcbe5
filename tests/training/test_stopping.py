"""What a run says of the time left, and of how to go on when it is stopped."""

import re

import pytest
from corpora import random_table

import daskmaxent
from daskmaxent.training.cache import add_cache
from daskmaxent.training.prune import loop
from daskmaxent.training.stopping import Convergence
from daskmaxent.util import progress

TABLE = random_table(5, documents=40)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize(
    ("module", "step", "options"),
    [(loop, "choose_threshold", {"max_ngrams": 50}), (add_cache, "fit_cache", {"cache": 10})],
    ids=["pruning", "cache"],
)
def test_a_run_stopped_after_its_sweeps_offers_to_resume(
    tmp_path, capsys, module, step, options, stop
):
    def interrupt(*_):
        raise stop

    with pytest.MonkeyPatch.context() as patch, pytest.raises(stop):
        patch.setattr(module, step, interrupt)
        daskmaxent.train(TABLE, tmp_path / "m", progress=True, **options)
    log = capsys.readouterr().err
    assert "--resume" in log.splitlines()[-1]
    resumed = daskmaxent.train(TABLE, tmp_path / "m", progress=True, resume=True, **options)
    assert "Resuming after iteration" in capsys.readouterr().err
    undisturbed = daskmaxent.train(TABLE, tmp_path / "n", **options)
    assert resumed.evaluate(TABLE) == undisturbed.evaluate(TABLE)


@pytest.mark.parametrize(
    ("decreases", "left"),
    [([], None), ([0.1], None), ([0.01, 0.02], None), ([0.01, 0.0099], None), ([0.1, 0.005], 2)],
)
def test_the_sweeps_left_are_guessed_only_from_a_steady_fall(decreases, left):
    assert Convergence(decreases=decreases).iterations_left(200, 1e-4) == left


def test_an_unsure_run_gives_the_time_of_its_sweep(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    daskmaxent.train(TABLE, tmp_path / "m", shards=2, progress=True)
    log = capsys.readouterr().err
    assert re.search(r"Sweep 1: 1 of 2 shards, about \d+ s left in this step", log)


def test_a_run_says_why_it_stopped(tmp_path, capsys):
    daskmaxent.train(TABLE, tmp_path / "m", max_iterations=1, tolerance=0, progress=True)
    log = capsys.readouterr().err
    assert "Stopped after 1 iterations; reached the limit of 1 iterations\n" in log


@pytest.mark.parametrize(
    ("last", "forecast", "converged"), [(1e-15, 1e-7, False), (0, 1e-7, True), (1e-15, 1e-12, True)]
)
def test_small_decreases_do_not_stop_a_solver_that_expects_far_more(last, forecast, converged):
    assert Convergence(decreases=[1e-15, last], forecast=forecast).converged(1e-13) == converged
