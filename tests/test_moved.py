"""The old paths of classes, by which a release's pickles name them."""

import importlib
import pickle

import pytest

from vcasync._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_every_old_module_can_be_imported(old):
    assert importlib.import_module(old).__name__ == old


@pytest.mark.parametrize(("module", "name"), [("analysis", "Analysis"), ("cohort", "Cohort")])
def test_the_classes_of_a_pickled_adni_analysis_are_found(module, name):
    # In protocol 0, a class is "c", its module and its name, and a full stop ends the pickle.
    found = pickle.loads(f"cvcasync.workflows.adni.{module}\n{name}\n.".encode())
    assert found is getattr(importlib.import_module(f"vcasync.studies.adni.{module}"), name)
