"""A run that says it converged has, even where one outcome takes nearly all the probability."""

import random

import pytest

import daskmaxent

TOLERANCE = 1e-4
TEMPLATES = [
    "INFO server accepted a connection from host{host} on port {port}",
    "INFO request r{request} was served with status 200",
    "WARN request r{request} was slow on host{host}",
    "DEBUG cache miss for key k{request} so loading it from disk",
]


def logs(lines):
    generator = random.Random(0)
    fields = {"host": 20, "port": 3, "request": 200}
    return [
        generator.choice(TEMPLATES).format(**{k: generator.randrange(n) for k, n in fields.items()})
        for _ in range(lines)
    ]


TEXTS = {
    "logs": logs(6000),
    "characters": [" ".join(line.replace(" ", "_")) for line in logs(1500)],
    "repeats": logs(60) * 100,
}


def objectives(text, folder, **options):
    training = daskmaxent.train(text, folder / "model", **options).info()["training"]
    return [step["objective"] for step in training["history"]], training["converged"]


@pytest.mark.parametrize("features", [{}, {"classes": 12}, {"classes": 12, "skips": True}], ids=str)
@pytest.mark.parametrize(("name", "order"), [("logs", 4), ("characters", 7), ("repeats", 4)])
def test_ten_more_sweeps_gain_under_ten_tolerances(tmp_path, name, order, features):
    stopped, converged = objectives(
        TEXTS[name], tmp_path, order=order, tolerance=TOLERANCE, **features
    )
    more = {"tolerance": 0, "max_iterations": len(stopped) + 9}
    longer, _ = objectives(TEXTS[name], tmp_path, order=order, **more, **features)
    assert converged
    assert stopped[-1] / longer[-1] - 1 < 10 * TOLERANCE
