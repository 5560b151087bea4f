"""Modules that a release's pickles name, and where their classes are now."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "vcasync.estimators.bandwidth": "vcasync.smoothing.kernel.bandwidth",
    "vcasync.estimators.families": "vcasync.smoothing.families",
    "vcasync.results.document": "vcasync.report.document",
    "vcasync.results.document.blocks": "vcasync.report.document.blocks",
    "vcasync.results.terms": "vcasync.dataset.terms",
}


class _OldPaths:
    """Imports an old path as a module that holds the new one's names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({name: item for name, item in names.items() if name[0] != "_"})


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
