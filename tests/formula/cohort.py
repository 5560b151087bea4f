"""A small synthetic cohort with two other clocks and a baseline table."""

import json

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.formula import build_design, encode_rows


def frames(n=24, seed=0):
    """The tables `sync`, `scan`, `lab` and `baseline`."""
    rng = np.random.default_rng(seed)

    def visits():
        ids = np.repeat(np.arange(n), rng.integers(2, 6, n))
        return pd.DataFrame({"id": ids, "time": rng.random(len(ids))})

    def draw(frame, levels):
        return rng.choice(list(levels), len(frame))

    sync, scan, lab = visits(), visits(), visits()
    sync = sync.assign(y=rng.normal(size=len(sync)), g=draw(sync, "abc"))
    sync = sync.assign(x=rng.uniform(1, 3, len(sync)), u=rng.normal(size=len(sync)))
    scan = scan.assign(z=rng.uniform(1, 3, len(scan)), k=draw(scan, "pqr"))
    lab = lab.assign(v=rng.normal(size=len(lab)))
    baseline = pd.DataFrame({"id": np.arange(n), "age": rng.uniform(50, 90, n)})
    baseline = baseline.assign(arm=np.resize(["ctl", "trt"], n), w=rng.uniform(1, 2, n))
    return {"sync": sync, "scan": scan, "lab": lab, "baseline": baseline}


def container(tables=None, **options):
    tables = dict(frames() if tables is None else tables)
    sync, baseline = tables.pop("sync"), tables.pop("baseline", None)
    return LongitudinalData(sync, tables or None, baseline, **options)


SCALE = tables_of(container()).time_scale


def build(formula, data=None, **options):
    """`build_design` with the model's defaults, on a container or a mapping of tables."""
    defaults = {"weights": None, "offset": None, "missing": "drop", "every_clock": True}
    data = data if isinstance(data, LongitudinalData) else container(data)
    return build_design(formula, data, **(defaults | {"context": {}} | options))


def encode(encoding, new, *, trusted=False, context=None, **options):
    """`encode_rows`, once the encoding has been through JSON."""
    stored = json.loads(json.dumps(encoding, allow_nan=False))
    return encode_rows(stored, new, SCALE, context=context or {}, trusted=trusted, **options)


def tuples(design):
    """Every tuple of one subject's rows, one from each clock, with the design's columns."""
    table = None
    for c, clock in enumerate(design.clocks):
        rows = pd.DataFrame({"subject": clock.subject, c: np.arange(len(clock.time))})
        table = rows if table is None else table.merge(rows, on="subject")
    rows = [table[c].to_numpy() for c in range(len(design.clocks))]
    times = [clock.time[index] for clock, index in zip(design.clocks, rows, strict=True)]
    index = pd.MultiIndex.from_arrays(times)
    return pd.DataFrame(design.columns_at(rows).T, index, list(design.names)).sort_index()


def merged(tables, *clocks):
    """The same tuples by a plain merge of the frames."""
    table = tables["sync"].merge(tables["baseline"], on="id")
    for name in clocks:
        table = table.merge(tables[name], on="id", suffixes=("", f"_{name}"))
    return table.sort_values(["time", *(f"time_{name}" for name in clocks)], ignore_index=True)
