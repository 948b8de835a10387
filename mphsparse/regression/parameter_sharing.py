"""`own` and `shared`: a formula, with the way in which the entries of some quantities share its parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypeAlias

from mphsparse.data.frames import as_names
from mphsparse.errors import ModelError, require_choice

# Who has one coefficient: each entry of each quantity; entry j of all the quantities; or all their entries.
Scope: TypeAlias = Literal["own", "position", "shared"]
Varying: TypeAlias = Mapping[str, Iterable[str | float] | str | float]


@dataclass(frozen=True, eq=False)
class Predictor:
    """A formula, and how its parameters are shared. `own` and `shared` make one."""

    formula: str
    slopes: Scope
    intercepts: Scope
    varying: Any = field(default_factory=dict)  # given as `Varying` or None, and kept as a dict of lists

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise ModelError(f"A formula is text such as 'age + C(sex)', or shared(...) of it, not {self.formula!r}.")
        require_choice("intercepts", self.intercepts, ("own", "position", "shared"))
        object.__setattr__(self, "varying", _as_lists(self.varying))


def _as_lists(varying: Varying | None) -> dict[str, list[str | float]]:
    """The caller's `varying`, checked, with a list for each name."""
    if varying is None:
        return {}
    if isinstance(varying, Mapping):
        lists = {name: as_names(values) for name, values in varying.items()}
        if all(isinstance(value, str | Real) for values in lists.values() for value in values):
            return lists
    raise ModelError(f"varying= maps names to columns or numbers, as in {{'x': ['x1', 'x2']}}, not {varying!r}.")


def own(formula: str, *, intercepts: Scope = "own", varying: Varying | None = None) -> Predictor:
    """A formula for `regress` in which each entry of a quantity has slopes of its own.

    Entry j of a quantity is a_j + x'b_j, as it is under a plain formula. For a tuple of quantities, entry j of each
    has the same slopes b_j, so the quantities must be equally long.

    Parameters
    ----------
    formula : str
        The covariates in formulaic's notation, such as ``"age + C(sex)"``. A term ``offset(z)`` has coefficient one.
    intercepts : {"own", "position", "shared"}, default "own"
        With "own", each entry of each quantity has an intercept. With "position", entry j has the same one in all the
        quantities of a tuple. With "shared" there is one in all.
    varying : mapping of str to list, optional
        For a name in the formula, what it stands for in each quantity of the tuple: a column or a number. An example
        is ``{"x": ["x1", "x2"]}``, for a covariate that was measured at each of two waves.

    Returns
    -------
    Predictor
        A value for the mapping that `regress` takes as its model.

    Raises
    ------
    ModelError
        If `formula` is not text, or `varying` does not map names to columns or numbers.

    See Also
    --------
    shared : One set of slopes for all the entries.

    Examples
    --------
    Two waves have one logistic regression. Taken together, their odds are 2/6 where x is 0, and 6/2 where it is 1.

    >>> import mphsparse as mph
    >>> data = {"x": [0, 0, 0, 0, 1, 1, 1, 1], "y1": [0, 0, 0, 1, 0, 1, 1, 1], "y2": [0, 0, 1, 0, 1, 0, 1, 1]}
    >>> waves = (mph.logits("y1"), mph.logits("y2"))
    >>> fit = mph.regress(data, {waves: mph.own("x", intercepts="position")})
    >>> fit.params.round(4).tolist()  # log(1/3) and log(9)
    [-1.0986, 2.1972]
    """
    return Predictor(formula, slopes="position", intercepts=intercepts, varying=varying)


def shared(formula: str, *, intercepts: Scope = "own", varying: Varying | None = None) -> Predictor:
    """A formula for `regress` with one set of slopes for all the entries of a quantity, or of a tuple of quantities.

    Entry j is a_j + x'b. For global logits, this is the model of proportional odds.

    Parameters
    ----------
    formula : str
        The covariates in formulaic's notation, such as ``"age + C(sex)"``. A term ``offset(z)`` has coefficient one.
    intercepts : {"own", "position", "shared"}, default "own"
        With "own", each entry of each quantity has an intercept. With "position", entry j has the same one in all the
        quantities of a tuple, which must then be equally long. With "shared" there is one in all.
    varying : mapping of str to list, optional
        For a name in the formula, what it stands for in each quantity of the tuple: a column or a number. An example
        is ``{"x": ["x1", "x2"]}``, for a covariate that was measured at each of two waves.

    Returns
    -------
    Predictor
        A value for the mapping that `regress` takes as its model.

    Raises
    ------
    ModelError
        If `formula` is not text, or `varying` does not map names to columns or numbers.

    See Also
    --------
    own : Slopes for each entry.

    Examples
    --------
    The odds of lying above the two cuts are 1 and 1/3 where x is 0, and three times those where it is 1.

    >>> import mphsparse as mph
    >>> data = {"x": [0, 0, 0, 0, 1, 1, 1, 1], "y": [1, 1, 2, 3, 1, 2, 3, 3]}
    >>> fit = mph.regress(data, {mph.logits("y", kind="global"): mph.shared("x")})
    >>> fit.n_params  # two intercepts and one slope
    3
    >>> round(float(fit.params.iloc[-1]), 4)  # log(3)
    1.0986
    """
    return Predictor(formula, slopes="shared", intercepts=intercepts, varying=varying)
