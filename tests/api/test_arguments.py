"""Arguments as scripts and notebooks have them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kolmocli

MODEL = kolmocli.loads("parameters: {a: 1, b: 1}\nstate: {x: 1}\nf: [a - b*x]\ndiffusion: [0.1]")


def test_parameters_from_a_row_of_a_data_frame():
    row = pytest.importorskip("pandas").Series({"a": 6.0, "b": 2.0})
    assert_allclose(kolmocli.approximate(MODEL, parameters=row).mean, 3)


def test_an_array_of_no_dimensions_is_a_number():
    assert_allclose(kolmocli.approximate(MODEL, parameters={"a": np.array(0.5)}).mean, 0.5)


def test_one_quantile():
    assert_allclose(kolmocli.approximate(MODEL).quantiles(0.5), [[[1]]])


def test_a_count_of_paths_with_an_exponent():
    assert len(kolmocli.simulate(MODEL, paths=2e1, until=1, jobs=1).paths) == 20


@pytest.mark.parametrize("start", [[2], np.array([2, 3])])
def test_values_without_names_are_refused(start):
    with pytest.raises(TypeError, match="by name"):
        kolmocli.approximate(MODEL, start=start)


def test_a_dict_is_not_text():
    with pytest.raises(TypeError, match="dumps"):
        kolmocli.loads({"state": {"x": 1}})
