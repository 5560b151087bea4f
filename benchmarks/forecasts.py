"""How well subjects' own forecasts and trajectories do, in real cohorts and in simulation.

``python -m benchmarks.forecasts`` rewrites its tables in docs/evidence.md.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import vcasync as vc
from benchmarks.cohorts import SOURCES
from benchmarks.record import record_parts
from vcasync.support.warning_filters import collecting_warnings

# What `SOURCES` gives as z, which is forecast here.
RESPONSES = {
    "pbcseq": "log bilirubin",
    "nafld": "log HDL",
    "nlswork": "log wage",
    "baseball": "log home runs",
    "gapminder": "log income",
    "wagepan": "log wage",
    "HELPfull": "depression score",
}
MOST_SUBJECTS = 2_000  # for the sake of MixedLM


def split_last_visits(name):
    """A cohort without the last visit of each subject who has three or more, and those visits."""
    subject, time, x, y, _ = SOURCES[name][0]()
    rows = pd.DataFrame({"id": subject, "time": time, "x": x, "y": y}).dropna()
    rows = rows.drop_duplicates(["id", "time"]).sort_values(["id", "time"], ignore_index=True)
    rows["id"] = pd.factorize(rows["id"])[0]
    rows = rows[rows["id"] < MOST_SUBJECTS].astype({"time": float})
    rows["time"] = (rows["time"] - rows["time"].min()) / rows["time"].std()
    by_subject = rows.groupby("id")["time"]
    is_held = (by_subject.transform("size") >= 3) & (rows["time"] == by_subject.transform("max"))
    return rows[~is_held], rows[is_held]


def mixed_model(fitted, held):
    """The BLUP of statsmodels' MixedLM, with a quadratic in time and a random line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = smf.mixedlm("y ~ time + I(time**2)", fitted, groups="id", re_formula="~time").fit()
    effects = pd.DataFrame(fit.random_effects).T.loc[held["id"]].to_numpy()
    return fit.predict(held).to_numpy() + effects[:, 0] + effects[:, 1] * held["time"].to_numpy()


def own_forecast(formula, data, held):
    """A held-out visit that is later than every fitted one is forecast at the last fitted time."""
    asked = held.assign(time=held["time"].clip(upper=data.sync["time"].max()))
    with collecting_warnings():
        return vc.fit(formula, data).forecast(data, asked)


def cohorts(run):
    for name, response in RESPONSES.items():
        fitted, held = split_last_visits(name)
        truth = held["y"].to_numpy()
        visits = fitted[["id", "time", "y"]]
        alone = own_forecast("y ~ tv(1)", vc.LongitudinalData(visits), held)
        both = vc.LongitudinalData(visits, fitted[["id", "time", "x"]])
        with_x = own_forecast("y ~ async(x)", both, held)
        forecasts = {
            "last value": fitted.groupby("id")["y"].last()[held["id"]].to_numpy(),
            "`MixedLM`": mixed_model(fitted, held),
            "forecast": alone["estimate"].to_numpy(),
            "with a covariate": with_x["estimate"].to_numpy(),
        }
        errors = {key: np.sqrt(np.mean((one - truth) ** 2)) for key, one in forecasts.items()}
        ratio = errors["forecast"] / min(errors["last value"], errors["`MixedLM`"])
        covered = [np.mean((f["lower"] <= truth) & (truth <= f["upper"])) for f in (alone, with_x)]
        yield {
            "cohort": f"`{name}`, {response}",
            "held out": f"{len(held):,}",
            "beyond the range": int((held["time"] > fitted["time"].max()).sum()),
            **{key: f"{error:#.3g}" for key, error in errors.items()},
            "forecast / better peer": f"{ratio:.3f}",
            "covered, %": f"{100 * covered[0]:.1f}",
            "with a covariate, %": f"{100 * covered[1]:.1f}",
        }


if __name__ == "__main__":
    record_parts("forecasts", {"cohorts": cohorts}, __doc__)
