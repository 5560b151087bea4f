import pickle
from dataclasses import replace

import vcasync as vc
from vcasync.data.container import from_tables, tables_of, with_notes
from vcasync.data.provenance import Provenance
from vcasync.data.tables import Tables


def test_a_note_alone_does_not_make_data_synthetic(visits):
    data = with_notes(vc.LongitudinalData(visits), "These data are synthetic.")
    assert tables_of(pickle.loads(pickle.dumps(data))).provenance == Provenance(False, ())


def test_a_saved_fit_knows_its_provenance_without_the_notes(tmp_path):
    tables = tables_of(vc.simulate(200, seed=1).standardize("x"))
    data = from_tables(replace(tables, notes=()))
    vc.VaryingCoefficientModel("y ~ x", data).fit("spline", n_boot=20).save(tmp_path / "fit.nc")
    record = vc.load(tmp_path / "fit.nc")._fit.record
    assert record.synthetic
    assert record.standardized == {"x"}


def test_what_a_release_stored_is_recovered_from_its_notes():
    notes = [
        "These data are synthetic (vcasync.simulate).",
        "Column \"it's\" of table 'sync' was standardized locally in time with bandwidth 0.1.",
        "Column 'age' of table 'baseline' was standardized across subjects.",
    ]
    assert Provenance.from_released_notes(notes) == Provenance(True, ("it's", "age"))
    state = dict(vars(tables_of(vc.simulate(20, seed=1))), notes=tuple(notes))
    del state["synthetic"]
    unpickled = Tables.__new__(Tables)
    unpickled.__setstate__(state)
    assert unpickled.synthetic
