"""``vcasync fit``: files and a formula in; a summary, a report, a saved result and a table out."""

import argparse
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from vcasync.cli import console
from vcasync.cli.fit_options import add_options
from vcasync.core.families import resolve_family
from vcasync.core.record import FamilyRecord
from vcasync.data.container import LongitudinalData, read_data_sets, tables_of
from vcasync.data.table_one import all_columns
from vcasync.document.files import check_document, write_csv
from vcasync.document.table import Table
from vcasync.errors import VcasyncError, one_of
from vcasync.estimates.fitted import Fitted, ratio_base
from vcasync.estimates.labels import Labels, factors
from vcasync.estimators.kernel.bandwidth import Bandwidth, CrossValidation
from vcasync.estimators.registry import BACKENDS
from vcasync.formula import has_surv, variable_names
from vcasync.model.imputations import fit_imputations
from vcasync.model.model import VaryingCoefficientModel
from vcasync.results.curves import fitted
from vcasync.results.results import VaryingCoefficientResults, write_report
from vcasync.support.atomic import check_writable
from vcasync.support.distributions import check_alpha
from vcasync.support.file_formats import REPORT, SAVED_RESULT, SAVED_SUMMARY, SAVED_TABLE, TABLE
from vcasync.support.wording import quoted
from vcasync.visits.sources import Source, source_columns
from vcasync.visits.weight_models import InverseDropout, InverseIntensity

_MODEL_FLAGS = ("family", "trials", "weights", "offset", "cluster", "missing")
_FIT_FLAGS = ("method", "grid", "cov_type", "multiplier", "n_boot", "seed", "progress")
_OUTPUT_FORMATS = {"report": REPORT, "save": SAVED_RESULT, "csv": TABLE}
_OUTPUT_FORMATS |= {"summary": SAVED_SUMMARY, "table_one": SAVED_TABLE}
_WIDTH_FLAGS = ("h", "h1", "h2")
_SEARCH_FLAGS = ("folds", "candidates", "pointwise")
# The flags that only some methods take, and the argument of `fit` that each sets.
_METHOD_FLAGS = {name: name for name in ("kernel", "degree", "correlation", "balance", "df")}
_METHOD_FLAGS |= dict.fromkeys(("bandwidth", *_WIDTH_FLAGS, *_SEARCH_FLAGS), "bandwidth")


def add_parser(subparsers: console.Subparsers) -> None:
    """Add the subcommand and its flags."""
    parser = subparsers.add_parser(
        "fit",
        help="fit a formula to your files",
        description="Fit a formula to tables in files, and print the summary.",
        usage="%(prog)s FORMULA [--sync FILE] [--async FILE] [--baseline FILE] [options]",
        allow_abbrev=False,
    )
    add_options(parser)
    parser.set_defaults(run=run, usage_error=parser.error)


def run(arguments: argparse.Namespace) -> None:
    """Check the flags, read the files, fit the model, and print and write the results."""
    is_event = has_surv(arguments.formula, {})
    if arguments.sync is None and not is_event:
        arguments.usage_error("the following arguments are required: --sync")
    if is_event and arguments.baseline is None:
        raise VcasyncError("Surv() needs --baseline, the file with each subject's end and event.")
    if is_event and arguments.method is None:
        arguments.method = "spline"
    clocks = _clocks(arguments.asynchronous or [])
    check_outputs(arguments, [arguments.sync, *clocks.values(), arguments.baseline])
    _refuse_unused(arguments)
    options = _given(arguments, (*_FIT_FLAGS, *_METHOD_FLAGS.values()))
    options |= {"bandwidth": _bandwidth(arguments, list(clocks)), "df": _df(arguments.df or [])}
    sources = _visit_weights(arguments)

    def model_of(data: LongitudinalData) -> VaryingCoefficientModel:
        model = VaryingCoefficientModel(
            arguments.formula,
            data,
            visit_weights=sources,
            context={},
            **_given(arguments, _MODEL_FLAGS),
        )
        # A link that gives no ratios is refused before the fit.
        if arguments.exponentiate and not is_event:
            ratio_base(FamilyRecord(**resolve_family(model.family).to_json()))
        return model

    is_imputed = arguments.imputation is not None
    if is_imputed and (arguments.table_one or arguments.by is not None):
        raise VcasyncError(
            "Table 1 describes the data that were observed, and not their imputations. Write it "
            "in a run on the incomplete data, without --imputation."
        )
    data_sets = _read(arguments, clocks, sources)
    if is_imputed:
        show_results(arguments, fit_imputations(data_sets, model_of, options), None)
        return
    (data,) = data_sets
    model = model_of(data)
    table_one = _table_one(arguments, data, _once_each("label", arguments.label))
    show_results(arguments, model.fit(**options), table_one)


def show_results(
    arguments: argparse.Namespace, results: VaryingCoefficientResults, table_one: Table | None
) -> None:
    """Print the summary of the `results`, and write the files that the flags ask for."""
    alpha = check_alpha(arguments.alpha)
    exponentiate = arguments.exponentiate
    times = arguments.times
    labels = _once_each("label", arguments.label)
    profiles = _once_each("profile", arguments.profile)
    if arguments.save:  # first, so that a mistyped label or time does not cost the fit
        console.announce(results.save(arguments.save))
    summary = results.summary(alpha, exponentiate=exponentiate, times=times, labels=labels)
    try:
        print(summary, flush=True)
    finally:  # a reader that stops early, such as `head`, must not cost the files
        if arguments.summary:
            console.announce(summary.save(arguments.summary))
        if table_one is not None and arguments.table_one:
            console.announce(table_one.save(arguments.table_one))
        if arguments.csv:
            table = results.to_frame(alpha, exponentiate=exponentiate, times=times)
            if labels:
                table.insert(1, "label", table["term"].map(Labels.of(fitted(results), labels)))
            console.announce(write_csv(table, arguments.csv))
        if arguments.report:
            typed = _typed_profiles(profiles, fitted(results))
            shown = {
                "times": times,
                "labels": labels,
                "table_one": table_one,
                "profiles": typed and results.profiles(typed, average=arguments.average),
            }
            console.announce(
                write_report(results, arguments.report, arguments.command_line, **shown)
            )


def _table_one(
    arguments: argparse.Namespace, data: LongitudinalData, labels: dict[str, str]
) -> Table | None:
    """Table 1 of the formula's columns, if a flag asks for it."""
    if not arguments.table_one and arguments.by is None:
        return None
    used = variable_names(arguments.formula) - {arguments.by}
    columns = [name for name in all_columns(tables_of(data)) if name in used]
    return data.table_one(arguments.by, columns=columns, labels=labels)


def _once_each(flag: str, pairs: Sequence[tuple[str, Any]] | None) -> dict[str, Any]:
    """The (name, value) `pairs` of a repeated flag as a mapping, unless a name has two values."""
    found: dict[str, Any] = {}
    for name, value in pairs or []:
        if found.setdefault(name, value) != value:
            raise VcasyncError(f"--{flag} is given twice for {name!r}. Keep one.")
    return found


def _typed_profiles(
    profiles: Mapping[str, Mapping[str, str]], fit: Fitted
) -> dict[str, Any] | None:
    """The profiles, with each value as the level that is written so, or else as a number."""
    levels = {
        (column, str(level)): level
        for factor in factors(fit).values()
        for column in factor.columns
        for level in factor.levels
    }

    def value(column: str, text: str) -> Any:
        with suppress(ValueError):
            return levels.get((column, text), float(text))
        return levels.get((column, text), {"True": True, "False": False}.get(text, text))

    typed = {}
    for label, given in profiles.items():
        typed[label] = {column: value(column, text) for column, text in given.items()}
    return typed or None


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The values of those flags among `names` that the user gave."""
    values = vars(arguments)
    return {name: values[name] for name in names if values[name] is not None}


def _clocks(given: Sequence[str]) -> dict[str, str]:
    """The asynchronous files, by the name of their table."""
    clocks: dict[str, str] = {}
    for text in given:
        name, _, path = text.partition("=")
        if not (name and path) or os.path.exists(os.path.expanduser(text)):
            # The text is a path alone, which may have an equals sign in it.
            name = Path(text).stem if len(given) > 1 else "asynchronous"
            path = text
        if name in ("sync", "baseline", *clocks):
            raise VcasyncError(
                f"Two tables would be called {name!r}. Name this one: --async NAME={path}"
            )
        clocks[name] = path
    return clocks


def _by_table(given: Sequence[str] | None, tables: Sequence[str]) -> dict[str, str]:
    """The value of a ``[TABLE=]VALUE`` flag for each table that has one."""
    shared = {}
    single = {}
    for text in given or []:
        table, equals, value = text.partition("=")
        if equals and table in tables:
            single[table] = value
        else:
            shared = dict.fromkeys(tables, text)
    return shared | single


def _read(
    arguments: argparse.Namespace, clocks: dict[str, str], sources: Sequence[Source]
) -> list[LongitudinalData]:
    """Read the columns that the model needs from the files: one cohort, or each imputation.

    `clocks` holds the paths of the asynchronous tables by name, and `sources` the visit weights,
    which need columns too.
    """
    timed = [*clocks] if arguments.sync is None else ["sync", *clocks]
    tables = [*timed, "baseline"] if arguments.baseline is not None else timed
    options: dict[str, Any] = {
        name: _by_table(getattr(arguments, name), tables)
        for name in ("sheet", "encoding", "decimal", "separator", "na_values")
    }
    options["separator"] = {
        table: "\t" if mark in ("tab", r"\t") else mark
        for table, mark in options["separator"].items()
    }
    options["na_values"] = {table: text.split(",") for table, text in options["na_values"].items()}
    options["dayfirst"] = dict.fromkeys(tables, arguments.dayfirst) | {
        one_of("table", table, tables, VcasyncError): True for table in arguments.dayfirst_in or []
    }
    names = variable_names(arguments.formula).union(*(source_columns(one, {}) for one in sources))
    if isinstance(arguments.trials, str):
        names.add(arguments.trials)
    return read_data_sets(
        (arguments.sync, clocks or None, arguments.baseline),
        arguments.imputation,
        id=dict.fromkeys(tables, "id") | _by_table(arguments.id, tables),
        time=dict.fromkeys(timed, "time") | _by_table(arguments.time, timed),
        columns=[*names, *_given(arguments, ("weights", "offset", "cluster", "by")).values()],
        origin=arguments.origin,
        time_unit=arguments.time_unit,
        options=options | {"verbatim": arguments.verbatim},
    )


def _refuse_unused(arguments: argparse.Namespace) -> None:
    """Refuse another method's flag, even one that spells its default, which `fit` cannot see."""
    method = one_of("method", arguments.method or "one-step", BACKENDS)
    for name, value in _given(arguments, _METHOD_FLAGS).items():
        users = [
            other for other, backend in BACKENDS.items() if _METHOD_FLAGS[name] in backend.arguments
        ]
        if method not in users:
            flag = f"--no-{name}" if value is False else f"--{name}"
            raise VcasyncError(
                f"The {method!r} method has no use for {flag}, which "
                f"is an option of {quoted(users)}. Leave it out, or change --method."
            )


def _visit_weights(arguments: argparse.Namespace) -> list[Source]:
    """The model's `visit_weights`, once each flag is seen to have the others that it needs."""
    models = ["inverse_intensity", "inverse_dropout"]
    given = _given(arguments, (*models, "start", "end", "dropped", "cap"))
    needs = {  # one of these
        "inverse_intensity": ["end"],
        "inverse_dropout": ["dropped"] if "end" in given else ["end"],
        "start": ["inverse_intensity"],
        "end": models,
        "cap": models,
        "dropped": ["inverse_dropout"],
    }
    for name in given:
        if not given.keys() & needs[name]:
            raise VcasyncError(f"--{name} needs --{' or --'.join(needs[name])}.".replace("_", "-"))
    sources: list[Source] = [*_given(arguments, ["visit_weights"]).values()]
    shared = _given(arguments, ("end", "cap"))
    if arguments.inverse_intensity is not None:
        sources.append(
            InverseIntensity(arguments.inverse_intensity, start=arguments.start, **shared)
        )
    if arguments.inverse_dropout is not None:
        sources.append(
            InverseDropout(arguments.inverse_dropout, dropped=arguments.dropped, **shared)
        )
    return sources


def _df(given: Sequence[tuple[str, float]]) -> float | dict[str, float] | None:
    """The `df` of the fit: one number, or one for each curve that ``--df`` names."""
    by_curve = dict(given)
    if "" in by_curve and len(by_curve) > 1:
        raise VcasyncError("--df takes one number for every curve, or CURVE=DF for some; not both.")
    return by_curve.get("", by_curve or None)


def _bandwidth(
    arguments: argparse.Namespace, clocks: list[str]
) -> str | float | Bandwidth | CrossValidation:
    """The `bandwidth` of the fit, from whichever of the three kinds of flag was given."""
    fixed = {"bandwidth": arguments.bandwidth} if isinstance(arguments.bandwidth, float) else {}
    widths = _given(arguments, _WIDTH_FLAGS)
    search = _given(arguments, _SEARCH_FLAGS)
    used = [next(iter(kind)) for kind in (fixed, widths, search) if kind]
    if len(used) > 1:
        raise VcasyncError(f"--{used[0]} and --{used[1]} both decide the bandwidth. Give only one.")
    if fixed:
        return fixed["bandwidth"]
    if "h2" in widths:
        widths["h2"] = _h2(widths["h2"], clocks)
    if widths:
        return Bandwidth(**widths)
    return CrossValidation(**search) if search else "cv"


def _h2(given: Sequence[str], clocks: list[str]) -> float | dict[str, float]:
    """The value of ``--h2``: one bandwidth, or one for each asynchronous table."""
    try:
        if any("=" in text for text in given):
            return {name: float(h) for name, h in _by_table(given, clocks).items()}
        return float(given[-1])
    except ValueError:
        raise VcasyncError(
            f"--h2 takes a number, or TABLE=NUMBER for one of the tables {clocks}; "
            f"not {' '.join(given)!r}."
        ) from None


def check_outputs(arguments: argparse.Namespace, inputs: Sequence[str | None]) -> None:
    """Refuse, before any work, a bad flag of the output, or a file that cannot be written."""
    sources = [Path(path).expanduser() for path in inputs if path is not None]
    targets: dict[Path, str] = {}
    for option, path in _given(arguments, _OUTPUT_FORMATS).items():
        name = option.replace("_", "-")
        target = check_writable(path)
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise VcasyncError(
                f"Cannot write '{path}': {error.strerror}. Give --{name} another folder."
            ) from None
        if target.exists() and any(file.exists() and target.samefile(file) for file in sources):
            raise VcasyncError(f"--{name} would overwrite the input '{path}'. Give another name.")
        other = targets.setdefault(target, name)
        if other != name:
            raise VcasyncError(f"--{other} and --{name} are both '{path}'. Give each its own file.")
        check_document(path, _OUTPUT_FORMATS[option])
    check_alpha(arguments.alpha)
    _once_each("label", arguments.label)
    profiles = _once_each("profile", arguments.profile)
    if profiles and not arguments.report:
        raise VcasyncError("--profile needs --report, which is where profiles are shown.")
    if arguments.by is not None and not (arguments.table_one or arguments.report):
        raise VcasyncError("--by needs --table-one or --report, where Table 1 is shown.")
    if arguments.average and not profiles:
        raise VcasyncError("--average needs --profile, since it is profiles that are averaged.")
