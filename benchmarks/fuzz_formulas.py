"""Fuzz the reading of formulas. Only vcasync's own errors may come out.

    pip install atheris
    python -m benchmarks.fuzz_formulas CORPUS_FOLDER -max_total_time=180 -timeout=2

A formula is parsed, put into the words of an error for R's habits, looked up in a small cohort,
and run by the interpreter of untrusted files; Python itself never runs it. An input that fails is
saved in the working folder; give its name in place of the corpus to repeat it.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import pandas as pd

with atheris.instrument_imports(include=["vcasync"]):
    from vcasync import LongitudinalData, VcasyncError
    from vcasync.data.container import tables_of
    from vcasync.formula import r_habits
    from vcasync.formula.evaluate import evaluate
    from vcasync.formula.expression import parse_expression
    from vcasync.formula.parser import parse
    from vcasync.formula.sources import Locator
    from vcasync.formula.values import plain_values

SEEDS = [
    "y ~ between(x) * tv(within(async(z, lag=1))) + async(slope(np.exp(z), over=2 / 3), lag=1)",
    "y ~ tv(x) + async(z) + const(1)",
    "y ~ async(z, lag=-1 / 2) * tv(async(np.exp(z), lag=(0, 1e1))) - async(z, lag=0)",
    "np.log(y) ~ 0 + tv(x * g - g) / async(center(z)) + x %in% g",
    "`y` ~ (x + a + tv(g))**2 - 1 + {x / 10} + Q('x'):async(w)",
    "y ~ C(g, Treatment('q'), levels=['q', 'p']) + C(a, contr.sum)",
    "y ~ bs(x, df=4, degree=2) + cr(x, knots=[2, 3]) + poly(x, 2, raw=True)",
    "I(y > 1) ~ I(a & x > 2 | ~a) + I(x ** 2 // 3 % 2) + np.where(a, 1e3, -x)",
    "y ~ I(x^2) + relevel(as.factor(g), ref='p') + splines::ns(x, knots=c(1L, 2))",
    "cbind(y, x) ~ s(time, by=x) + ifelse(!a && g %in% c('p'), TRUE, log(d$x, 2)) + (1 | id)",
    "y ~ x.map(lambda v: f'{v!r:>{v}}') + I([v for v in x if 1 < v < 3][::2])",
]
X = np.arange(1.0, 9.0)
VISITS = pd.DataFrame({"id": X // 3, "time": X, "y": X**2, "x": X, "a": X > 4, "g": ["p", "q"] * 4})
SCANS = pd.DataFrame({"id": X // 3, "time": X + 0.5, "z": -X})
TABLES = tables_of(LongitudinalData(VISITS.assign(w=np.where(X > 3, X, np.nan)), SCANS))


def read(data: bytes) -> None:
    text = data.decode(errors="surrogateescape")
    with suppress(VcasyncError):
        formula = parse(text)
        for factor in (formula.response, *formula.factors):
            r_habits.advice(factor.written)
            with suppress(VcasyncError):
                parse_expression(r_habits.regrouped(factor.written) or factor.code)
            with suppress(VcasyncError):
                (source,) = Locator(TABLES, {}).covariates([factor])
                columns = {name: plain_values(source.table.frame[name]) for name in source.columns}
                evaluate(source.expression, columns, {}, {}, trusted=False)


def main() -> None:
    if not (corpus := Path(sys.argv[1])).exists():
        corpus.mkdir(parents=True)
        for i, seed in enumerate(SEEDS):
            (corpus / f"seed-{i}").write_text(seed)
    warnings.simplefilter("error")
    atheris.Setup(sys.argv, read)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
