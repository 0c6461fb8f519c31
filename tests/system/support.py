"""Small models for the tests of this package."""

import json
from pathlib import Path

import numpy as np

from kolmocli.spec import configure, load, loads
from kolmocli.system import build

CASES = Path(__file__).parents[1] / "cases"


def model(**keys):
    return loads(json.dumps(keys), origin="m.yaml")


def system(**keys):
    return build(model(**keys))


def case(name, **settings):
    return build(configure(load(CASES / f"{name}.yaml"), **settings))


def forced(term, period=1, **keys):
    """x' = term − x."""
    return system(period=period, state={"x": 1}, f={"x": f"({term}) - x"}, **keys)


def at(built, t, side=None):
    t = np.atleast_1d(np.asarray(t, dtype=float))
    return built.clock(t, t if side is None else np.broadcast_to(side, t.shape).astype(float))


def forcing_at(built, t, side=None):
    """The forcing of a `forced` system, at x = 1."""
    return built.drift(at(built, t, side), np.ones((np.size(t), 1)))[:, 0] + 1


def integral(built):
    """Of the forcing over one period, by seven Gauss points between each pair of edges."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    middle, half = (built.edges[1:] + built.edges[:-1]) / 2, np.diff(built.edges) / 2
    t = middle[:, None] + half[:, None] * nodes
    return forcing_at(built, t.ravel(), middle.repeat(7)).reshape(t.shape) @ weights @ half
