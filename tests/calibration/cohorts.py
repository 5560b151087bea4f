"""Designs whose response is the true value of the first asynchronous factor."""

import numpy as np

from vcasync.core.design import ABSENT, Clock, Design
from vcasync.core.timeline import Timeline
from vcasync.studies.simulate import ou_process, visit_times


def timelines(n, n_clocks, rng):
    return [Timeline(*visit_times(n, rng)) for _ in range(n_clocks)]


def process_on(clocks, rate, rng):
    """One path per subject, read on each of the clocks."""
    subject = np.concatenate([clock.subject for clock in clocks])
    path = ou_process(subject, np.concatenate([clock.time for clock in clocks]), rate, rng)
    return np.split(path, np.cumsum([len(clock.time) for clock in clocks])[:-1])


def design_of(response, clocks, factors, weights=None):
    """An intercept, and a column for each entry of each clock's mapping from name to values."""
    names = ["Intercept", *(name for found in factors for name in found)]
    index = np.full((len(clocks), len(names)), ABSENT)
    for c, found in enumerate(factors):
        index[c, [names.index(name) for name in found]] = range(len(found))
    built = tuple(
        Clock(f"t{c}", clock, np.reshape([*found.values()], (-1, len(clock.time))), tuple(found))
        for c, (clock, found) in enumerate(zip(clocks, factors, strict=True))
    )
    n = int(clocks[0].subject.max()) + 1
    return Design(n, built, response, tuple(names), np.ones(len(names), bool), index, weights)


def simple_design(n, seed, *, rate=1.0, error=0.0, correlation=0.0):
    rng = np.random.default_rng(seed)
    clocks = timelines(n, 2, rng)
    x, own = process_on(clocks, 1.0, rng), process_on(clocks, rate, rng)
    z = [correlation * a + np.sqrt(1 - correlation**2) * b for a, b in zip(x, own, strict=True)]
    return design_of(z[0], clocks, [{"x": x[0]}, {"z": z[1] + rng.normal(0, error, len(z[1]))}])
