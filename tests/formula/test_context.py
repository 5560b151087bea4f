"""What a formula takes from its caller is copied and pickled with it."""

import copy
import pickle
import sys
import types

import pytest
import scipy.special

import vcasync as vc
from vcasync.formula import used_context


def test_modules_copy_and_pickle_and_unused_names_are_left_behind():
    given = {"sp": scipy.special, "knots": [1, 2], "log_file": sys.stderr}
    context = used_context("y ~ sp.expit(x) + bs(u, knots=knots)", given)
    for again in (copy.deepcopy(context), pickle.loads(pickle.dumps(context))):
        assert again == {"sp": scipy.special, "knots": [1, 2]}
        assert again["knots"] is not given["knots"]


def test_a_model_with_a_module_in_its_context_fits_the_same_once_copied():
    data, context = vc.simulate(150, seed=1), {"sp": scipy.special}
    model = vc.VaryingCoefficientModel("y ~ sp.expit(x)", data, context=context)
    expected = model.fit(bandwidth=0.2).params
    for again in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert again.fit(bandwidth=0.2).params.equals(expected)


def test_a_module_that_cannot_be_imported_copies_but_makes_no_pickle_that_would_not_open():
    context = used_context("y ~ mine.f(x)", {"mine": types.ModuleType("made_on_the_spot")})
    assert copy.deepcopy(context)["mine"] is context["mine"]
    with pytest.raises(pickle.PicklingError, match="'mine' cannot be imported"):
        pickle.dumps(context)
