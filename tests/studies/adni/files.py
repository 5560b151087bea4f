"""Invented files in the layouts of an ADNI download. No row comes from ADNI."""

import io

import numpy as np
import pandas as pd

from vcasync.data.container import tables_of

MERGE = """\
RID,PTID,VISCODE,EXAMDATE,Years_bl,AGE,PTEDUCAT,APOE4,MMSE,ABETA
11,901_S_0011,bl,2011-03-01,0,70.5,16,1,28,>1700
11,901_S_0011,m12,2012-03-01,1.00205,70.5,16,1,27,812.4
11,901_S_0011,m18,2012-09-01,1.50582,70.5,16,1,,<200
12,902_S_0012,bl,2012-01-15,0,81.0,12,0,30,
12,902_S_0012,m24,2014-01-15,2.00137,81.0,12,0,29,>1700
"""
MMSE = """\
PHASE,PTID,RID,VISCODE,VISDATE,MMDATE,MMSCORE
ADNI2,901_S_0011,11,sc,2011-02-01,1,28
ADNI2,901_S_0011,11,m12,2012-03-01,0,27
ADNI2,902_S_0012,12,sc,2011-12-16,1,30
ADNI2,902_S_0012,12,m24,2014-01-15,1,29
"""
DTI = """\
RID,EXAMDATE,RUNDATE,STATUS,VERSION,QC,FA_CGH_L,FA_FULLWM,MD_CGH_L
11,2011-03-20,2019-05-05,Complete,2,1,0.31,0.41,0.001
11,2012-02-10,2019-05-05,complete,3,1,0.30,0.40,0.001
12,2012-02-14,2019-05-05,complete,2,1,0.28,0.38,0.001
"""
APOERES = "RID,GENOTYPE\n11,3/4\n12,2/3\n"
PTDEMOG = "RID,VISDATE,PTEDUCAT,PTDOB\n11,2011-02-01,16,09/1940\n12,2011-12-16,12,01/1931\n"
REGISTRY = """\
PHASE,PTID,RID,VISCODE,VISCODE2,EXAMDATE,RGCONDCT,VISTYPE,RGSTATUS
ADNI2,901_S_0011,11,v01,sc,2011-02-01,,,1
ADNI2,901_S_0011,11,v03,bl,2011-03-01,,1,
ADNI2,901_S_0011,11,v11,m12,2012-03-01,,1,
ADNI2,902_S_0012,12,v03,bl,2012-01-15,,1,
"""

MERGED = {"ADNIMERGE_30Aug2023": MERGE, "DTIROI_MEAN_30Aug2023": DTI}
ALL_SUBJECTS = {
    "All_Subjects_MMSE_02Feb2025": MMSE,
    "All_Subjects_DTIROI_MEAN_02Feb2025": DTI,
    "All_Subjects_APOERES_02Feb2025": APOERES,
    "All_Subjects_PTDEMOG_02Feb2025": PTDEMOG,
}
PAIR = {"merge": MERGE, "dti": DTI}
SEPARATE = {"mmse": MMSE, "dti": DTI, "apoe": APOERES, "demog": PTDEMOG}


def write(folder, tables):
    """Write each text as NAME.csv, and return the folder."""
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return folder


def as_download(data, folder):
    """Write a cohort as ADNIMERGE and a DTI table, each subject starting on a day of their own."""

    def dated(table):
        days = (table["years"] * 365.25).round() + 3 * table["RID"]
        dates = pd.Timestamp("2010-06-01") + pd.to_timedelta(days, unit="D")
        return table.assign(EXAMDATE=dates.dt.strftime("%Y-%m-%d"))

    merge = dated(data.sync.merge(data.baseline, on="RID"))
    merge["AGE"] = merge.groupby("RID")["Age"].transform("first")
    merge = merge.rename(columns={"years": "Years_bl", "Edu": "PTEDUCAT"}).drop(columns="Age")
    merge.to_csv(folder / "ADNIMERGE_01Jan2024.csv", index=False)
    scans = dated(data.asynchronous["asynchronous"]).rename(columns={"FA": "FA_FULLWM"})
    scans.drop(columns="years").to_csv(folder / "DTIROI_MEAN_01Jan2024.csv", index=False)
    return folder


def scheduled(lags, years):
    """Separate tables of subjects who are screened, and start their visits `lags` days later."""
    rng = np.random.default_rng(0)
    rid = np.arange(1, len(lags) + 1)
    baseline = pd.Timestamp("2012-01-01") + pd.to_timedelta(lags, unit="D")
    rounds = [baseline + pd.Timedelta(days=round(365.25 * year)) for year in years]
    dates = np.concatenate([baseline - pd.to_timedelta(lags, unit="D"), *rounds])
    rows = pd.DataFrame({"RID": np.resize(rid, len(dates)), "EXAMDATE": dates})
    subjects = pd.DataFrame({"RID": rid})
    tables = {
        "mmse": rows.assign(MMSCORE=rng.integers(20, 31, len(rows))),
        "dti": rows.assign(FA_FULLWM=rng.normal(0.4, 0.02, len(rows))),
        "apoe": subjects.assign(GENOTYPE=rng.choice(["3/3", "3/4", "4/4"], len(rid))),
        "demog": subjects.assign(
            PTEDUCAT=rng.integers(11, 21, len(rid)), PTDOBYY=rng.integers(1925, 1955, len(rid))
        ),
    }
    return {name: table.to_csv(index=False) for name, table in tables.items()}


def scans(data):
    return data.asynchronous["asynchronous"]


def notes(data):
    return " ".join(tables_of(data).notes)


def days(table):
    return (table["years"] * 365.25).round(6).tolist()


def without(text, *columns):
    return pd.read_csv(io.StringIO(text), dtype=str).drop(columns=list(columns)).to_csv(index=False)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.sync, other.sync)
    pd.testing.assert_frame_equal(scans(one), scans(other))
    pd.testing.assert_frame_equal(one.baseline, other.baseline)
