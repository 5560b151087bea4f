"""The ADNI analysis of the paper's Section 4, for a user's own download or any other cohort."""

from vcasync.workflows.adni.analysis import Analysis
from vcasync.workflows.adni.loader import load
from vcasync.workflows.adni.steps import analyze

__all__ = ["Analysis", "analyze", "load"]
