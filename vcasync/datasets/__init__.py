"""Data sets to try the package on."""

from vcasync.datasets.health_records import nafld, pbc
from vcasync.datasets.synthetic_adni import adni_like

__all__ = ["adni_like", "nafld", "pbc"]
