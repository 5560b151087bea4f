"""The ADNI analysis of the paper's Section 4, for a user's own download or any other cohort."""

from vcasync.studies.adni.analysis import Analysis
from vcasync.studies.adni.loader import load
from vcasync.studies.adni.steps import analyze

__all__ = ["Analysis", "analyze", "load"]
