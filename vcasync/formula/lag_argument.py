"""The value of ``lag=`` in a formula, and whether the data's times can answer it."""

import ast
import math
import operator
from collections.abc import Callable

from vcasync.core.design import Design
from vcasync.core.lag import NO_LAG, Lag
from vcasync.data.tables import TimeScale
from vcasync.errors import DataError, FormulaError
from vcasync.support.warning_filters import silenced

FORMS = (
    "Write async(z, lag=1) for z one time unit earlier, or async(z, lag=(0, 2)) for its mean over "
    "the last two."
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
# In spans of the data's times: how far a lag may miss a table, and how long a window may be.
_FURTHEST = 0.25
_LONGEST = 20.0
_ROUNDING = 1e-9  # of the largest time


def _number(node: ast.expr) -> float:
    """The value of arithmetic on plain numbers. Anything else is a `ValueError`."""
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return float(value)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_number(operand))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_number(left), _number(right))
    raise ValueError("not a number")


def parse_lag(text: str) -> Lag:
    """Read what follows ``lag=``: a number or a pair, with arithmetic such as ``6 / 12``."""
    text = text.strip()
    try:
        with silenced():  # Python's remarks on escapes such as "\d"
            tree = ast.parse(f"[{text}]", mode="eval").body
        match tree:
            case ast.List(elts=[ast.Tuple(elts=[_, _] as given)] | ([_] as given)):
                ends = [_number(end) + 0.0 for end in given]  # which turns -0 into 0
            case _:
                raise ValueError("not one value")
    except (ArithmeticError, MemoryError, SyntaxError, ValueError):
        raise FormulaError(
            f"Cannot read lag={text}: a lag is a number in the unit of time, or a pair in round "
            f"brackets. {FORMS} For several lags write a term for each, and for a variable an "
            "f-string."
        ) from None
    if not all(map(math.isfinite, ends)):
        raise FormulaError(f"lag={text} is not finite. {FORMS}")
    if len(ends) == 2 and ends[0] >= ends[1]:
        raise FormulaError(
            f"The window lag={text} must run from the smaller lag to a larger one. "
            f"Write lag={Lag(min(ends), max(ends)).written}."
        )
    return Lag(ends[0], ends[-1])


def refuse_unreachable_lags(design: Design, time_scale: TimeScale) -> None:
    """Refuse a lag that is out of all proportion to the data, as one in the wrong unit is."""
    start = design.clocks[0].time.min()
    end = design.clocks[0].time.max()
    for clock in design.clocks[1:]:
        lag = clock.lag
        if lag.ends == NO_LAG.ends:
            continue
        first = clock.time.min()
        last = clock.time.max()
        span = max(end, last) - min(start, first)
        width = lag.far - lag.near
        # The gap between the times that the responses look at and those that were measured.
        miss = max(first - (end - lag.near), start - lag.far - last)
        if miss > _FURTHEST * span or width > _LONGEST * span:
            written = lag.name(clock.labels[0]) if lag.is_summary else f"lag={lag.written}"
            what = "span and the lag" if lag.kind == "slope" else "lag"
            raise DataError(
                f"{written} reaches far beyond the measurements: the responses run from "
                f"{start:.4g} to {end:.4g}, and table {clock.name!r} from {first:.4g} to "
                f"{last:.4g}. Give the {what} in the unit of time"
                + (f", {time_scale.unit}." if time_scale.unit else ".")
            )
        if 0 < width <= _ROUNDING * max(abs(start), abs(end), abs(lag.far)):
            if lag.kind == "slope":
                raise DataError(
                    f"over={lag.written_span} is too short for times of this size to resolve. "
                    "Give a span that is near the time between a subject's readings, or longer."
                )
            raise DataError(
                f"The window lag={lag.written} is too short for times of this size to resolve. "
                f"Write lag={Lag(lag.near, lag.near).written}."
            )
