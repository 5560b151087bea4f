"""From the names that users give to the coefficients that they mean."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from vcasync.errors import VcasyncError
from vcasync.support.wording import nearest, quoted

Terms = str | Iterable[str] | None


def _bare(name: str) -> str:
    """The name without markers, brackets or case, to find what a near miss meant."""
    return re.sub(r"\b(?:tv|async|C)\(|[`()]", "", name).lower()


def _bare_smooth(label: str) -> str:
    """An s() term's label without the call: "x" for "s(x, k=5)". A lag stays."""
    return re.sub(r"^s\(`?(.*?)`?(?:, k=\w+)?\)(?=[^()]*$)", r"\1", label)


@dataclass(frozen=True)
class Names:
    """The curves and constants of a fit, and the columns that each term of its formula has."""

    curves: list[str]
    constants: list[str]
    groups: Mapping[str, list[str]]
    smooths: tuple[str, ...] = ()  # the s() terms, whose coefficients are among the constants

    @property
    def plain_constants(self) -> list[str]:
        """The constants that mean something alone, which those of an s() term do not."""
        hidden = {name for label in self.smooths for name in self.groups[label]}
        return [name for name in self.constants if name not in hidden]

    def resolve(self, terms: str | Iterable[str]) -> list[str]:
        """The user's terms as a list. ``x`` stands for ``s(x)`` if it names nothing else."""
        names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
        taken = [*self.curves, *self.constants, *self.groups]
        resolved = []
        for name in names:
            near = [label for label in self.smooths if _bare_smooth(label) == name]
            resolved.append(near[0] if len(near) == 1 and name not in taken else name)
        return resolved

    def refuse_smooth(self, name: object) -> None:
        """Refuse an s() term where a curve in time or a single coefficient is needed."""
        if isinstance(name, str) and name in self.smooths:
            raise VcasyncError(
                f"{name!r} is a curve in a covariate, not in time. Read it from the fit's "
                "effect() or plot_effect(), or compare two profiles()."
            )

    def columns(self, name: object) -> list[str]:
        """The coefficient of that name, or all those of a factor or a spline."""
        self.refuse_smooth(name)
        known = [*self.curves, *self.plain_constants, *self.smooths]
        if isinstance(name, str) and name in known:
            return [name]
        if isinstance(name, str) and name in self.groups:
            return self.groups[name]
        near = nearest(str(name), [*self.groups, *known], _bare)
        hint = f" Did you mean {near!r}?" if near else ""
        raise VcasyncError(
            f"There is no term {name!r}.{hint} Terms are named without tv() and async(): "
            f"{quoted(known)}."
        )

    def select_curves(self, terms: Terms) -> dict[str, list[str]]:
        """The curves that each of `terms` stands for. None is every curve on its own."""
        if terms is None:
            return {name: [name] for name in self.curves}
        names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else terms
        chosen = {}
        for name in names:
            columns = self.columns(name)
            if columns[0] in self.constants:
                fix = "take const(1) out" if name == "Intercept" else "put it inside tv()"
                raise VcasyncError(
                    f"{name!r} has a constant coefficient, not a curve. Read it from params, "
                    f"pvalues and conf_int(), or {fix} in the formula to let it vary."
                )
            chosen[str(name)] = columns
        return chosen

    def to_plot(self, terms: Terms) -> list[str]:
        """The curves that `terms` stand for, each once, and at least one."""
        self.require_curves("to plot")
        chosen = self.select_curves(terms).values()
        if not chosen:
            raise VcasyncError("terms is empty. Name a curve, or leave it out to plot them all.")
        return list(dict.fromkeys(name for columns in chosen for name in columns))

    def require_curves(self, purpose: str) -> None:
        """Refuse `purpose` if every coefficient is constant."""
        if not self.curves:
            raise VcasyncError(
                f"There is no curve {purpose}: every coefficient of this model is constant. "
                "Use params, conf_int() and cov_params(), or put a term inside tv()."
            )
