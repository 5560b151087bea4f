"""Data sets to try the package on."""

from vcasync.workflows.adni.synthetic import adni_like
from vcasync.workflows.nafld import nafld

__all__ = ["adni_like", "nafld"]
