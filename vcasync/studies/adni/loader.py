"""Reading a user's own ADNI files."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from vcasync.data.container import LongitudinalData
from vcasync.errors import DataError, one_of
from vcasync.studies.adni.download import read_download
from vcasync.studies.adni.prepared import read_prepared
from vcasync.studies.adni.sheets import Paths, find_files
from vcasync.support.warning_filters import thread_safe

WHOLE_WHITE_MATTER = "FA_FULLWM"


@thread_safe
def load(
    source: Paths,
    *,
    region: str | None = None,
    versions: int | Sequence[int] | None = None,
    max_years: float | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    drop_flagged: bool = False,
) -> LongitudinalData:
    """Read ADNI tables into the visits, scans and subjects that `analyze` takes.

    Tables are recognized by their columns, whatever the files are called. A download needs a DTI
    table, and either ADNIMERGE or all of MMSE, APOERES and PTDEMOG; they may be combined.
    REGISTRY, if it is there, dates the baseline visit. The subjects whom ADNI withdrew are left
    out. Every row that is left out is counted, with its reason, in each fit's summary and report.

    Parameters
    ----------
    source : path or list of paths
        A folder of CSV files, or the files. Other tables in a folder are passed over.
    region : str, optional
        The FA column of the DTI table, such as ``"FA_CGH_L"`` or ``"CGH_L"``. The default is
        ``"FA_FULLWM"``, the whole white matter. A region that was renamed is found by either name.
    versions : int or list of int, optional
        The DTI processing versions to keep. The default keeps all, and warns if version 1 is
        mixed with later ones.
    max_years : float, optional
        Leave out visits and scans later than this many years after baseline. The paper has five.
    columns : mapping, optional
        Read prepared tables of visits, scans and subjects, and not a download. It maps any of
        ``"id"``, ``"time"``, ``"MMSE"``, ``"Age"``, ``"FA"``, ``"Edu"`` and ``"APOE4"`` to the
        header in the files, or to a list of headers if the files differ.
    drop_flagged : bool
        Leave out scans with a note in ``QC``, and MMSE scores with ``HAS_QC_ERROR`` set. The
        default keeps them, and counts them in a warning.

    Returns
    -------
    LongitudinalData
        ``MMSE`` and ``Age`` at visits, ``FA`` at scans, and ``Edu`` and ``APOE4`` by subject. For a
        download the id is ``RID``, and the time is ``years`` since baseline, which is negative at
        screening. For prepared tables they are ``id`` and ``time``.

    Raises
    ------
    DataError
        If a table or a column is missing, or a cell that is needed cannot be read.

    Notes
    -----
    The loader was tested on invented files in the publicly described layouts, not on a download.
    """
    files = find_files(source)
    if not isinstance(drop_flagged, bool | np.bool_):
        raise DataError(f"drop_flagged must be True or False, not {drop_flagged!r}.")
    if columns is not None:
        if not isinstance(columns, Mapping):
            raise DataError("columns must be a mapping, such as {'id': 'ID', 'FA': 'fa35'}.")
        if (region, versions, max_years) != (None, None, None) or drop_flagged:
            raise DataError(
                "Prepared tables are read as they are, so `region`, `versions`, `max_years` and "
                "`drop_flagged` do not apply. Name the FA column in columns, under 'FA'."
            )
        return read_prepared(list(files), columns)
    if versions is not None:
        chosen = versions if isinstance(versions, Sequence) else [versions]
        versions = [one_of("DTI version", version, range(1, 10), DataError) for version in chosen]
    if max_years is not None and not (isinstance(max_years, Real) and max_years > 0):
        raise DataError(f"max_years must be a positive number of years, not {max_years!r}.")
    region = WHOLE_WHITE_MATTER if region is None else region
    return read_download(files, region, versions, max_years, bool(drop_flagged))
