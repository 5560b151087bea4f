import pytest

import vcasync as vc
from tests.studies.adni.files import write


@pytest.fixture
def load(tmp_path):
    """Write invented tables into a folder, and load it."""
    return lambda tables, **options: vc.adni.load(write(tmp_path, tables), **options)
