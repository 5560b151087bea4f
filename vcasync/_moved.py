"""Modules that a release's pickles name, and where their classes are now.

A pickle records each class by its module's path. When such a class moves, add its old module to
`MOVED`, along with any parent package that no longer exists.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    # Named by pickles of the first release.
    "vcasync.estimators.bandwidth": "vcasync.estimators.kernel.bandwidth",
    "vcasync.estimators.families": "vcasync.core.families",
    "vcasync.results.document": "vcasync.document",
    "vcasync.results.document.blocks": "vcasync.document.blocks",
    "vcasync.results.terms": "vcasync.estimates.terms",
    # Named by pickles of the second release, and some by those of the first too.
    "vcasync.dataset": "vcasync.estimates",
    "vcasync.dataset.derived": "vcasync.results.storage.released_fits",
    "vcasync.dataset.fitted": "vcasync.results.storage.released_fits",
    "vcasync.dataset.terms": "vcasync.estimates.terms",
    "vcasync.model.visit_weights": "vcasync.visits.sources",
    "vcasync.model.weight_models": "vcasync.visits.weight_models",
    "vcasync.report.document": "vcasync.document",
    "vcasync.report.document.blocks": "vcasync.document.blocks",
    "vcasync.smoothing": "vcasync.core",
    "vcasync.smoothing.design": "vcasync.core.design",
    "vcasync.smoothing.families": "vcasync.core.families",
    "vcasync.smoothing.fit": "vcasync.estimators.fit",
    "vcasync.smoothing.kernel": "vcasync.estimators.kernel",
    "vcasync.smoothing.kernel.bandwidth": "vcasync.estimators.kernel.bandwidth",
    "vcasync.support.lag": "vcasync.core.lag",
    "vcasync.support.timeline": "vcasync.core.timeline",
    "vcasync.workflows": "vcasync.studies",
    "vcasync.workflows.adni": "vcasync.studies.adni",
    "vcasync.workflows.adni.analysis": "vcasync.studies.adni.analysis",
    "vcasync.workflows.adni.cohort": "vcasync.studies.adni.cohort",
}


class _OldPaths:
    """Imports an old path as a module that holds the new one's names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(MOVED[module.__name__]))
        public = {name: item for name, item in names.items() if not name.startswith("_")}
        vars(module).update(public)


def keep_old_paths() -> None:
    """Let Python import the old paths. They are tried last, so a real module always wins."""
    sys.meta_path.append(_OldPaths())
