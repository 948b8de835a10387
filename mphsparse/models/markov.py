"""Markov chains and their mixtures, as the joint distribution of a panel."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from mphsparse.data.frames import Names, as_names
from mphsparse.errors import ModelError, listing, require_count
from mphsparse.models.base import Model
from mphsparse.models.block import Block
from mphsparse.models.loglinear import LogLinear
from mphsparse.models.loglinear_terms import DUMMIES, Factor
from mphsparse.models.quantity_models import given_text
from mphsparse.quantities.arguments import optional_names, variable_of
from mphsparse.quantities.context import Context

CLASS = "class"  # the name of the latent variable of a mixture
_WAVES_SHOWN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Markov(Model):
    """Each of the `waves` depends on the `order` before it, in its own way in each class and each group of `given`."""

    waves: tuple[Hashable, ...]
    order: int
    classes: int
    given: tuple[Hashable, ...]

    @property
    def latent(self) -> dict[Hashable, int]:
        """Its latent variable, if it has one, with the number of levels."""
        return {CLASS: self.classes} if self.classes > 1 else {}

    @property
    def lasting(self) -> tuple[Hashable, ...]:
        """The variables on which every wave depends."""
        return (*self.given, *self.latent)

    def as_loglinear(self) -> LogLinear:
        """The same model, by its largest terms."""
        width = min(self.order + 1, len(self.waves))
        windows = [self.waves[start : start + width] for start in range(len(self.waves) - width + 1)]
        generators = tuple(tuple(Factor(DUMMIES, (name,)) for name in (*self.lasting, *window)) for window in windows)
        return LogLinear(repr(self), generators, margin=(*self.lasting, *self.waves), given=(), offset=None)

    def blocks(self, context: Context) -> Iterator[Block]:
        for name in self.waves:
            variable_of(context.table, name)
        return self.as_loglinear().blocks(context)

    def __repr__(self) -> str:
        classes = f", classes={self.classes}" if self.classes > 1 else ""
        waves = listing(map(repr, self.waves), _WAVES_SHOWN)
        return f"markov([{waves}], order={self.order}{classes}{given_text(self.given)})"


def has_classes(model: object) -> bool:
    """Whether some part of a model is a mixture of chains."""
    return isinstance(model, Model) and any(isinstance(part, Markov) and part.latent for part in model.parts)


def markov(variables: Names, order: int = 1, classes: int = 1, *, given: Names | None = None) -> Model:
    """State that the waves of a panel form a Markov chain, or a mixture of chains, with any transitions at each step.

    This is a structure for the joint distribution. With it a table of any number of waves is fitted without a list of
    its cells, also with missing answers. Join it to restrictions on the margins with ``&``. `fit` then returns a
    `StructuredFit`, whose standard errors and tests hold even if the structure is wrong. But where subjects leave for
    reasons seen in their answers, the estimates depend on it: `summary` checks it, and names the next model to try.

    Parameters
    ----------
    variables : list of hashable
        The names of the waves, in order of time. With `given` they must be all the variables of the table.
    order : int, default 1
        The number of earlier waves on which an answer depends. 0 is independence.
    classes : int, default 1
        The number of latent classes, each with its own start and transitions. They stand for a lasting effect of the
        person. Quantities can name their variable, "class", whose levels are 1, 2, ... by falling share.
    given : hashable or list of hashable, default None
        Variables that do not change, such as a treatment. Each of their joint levels has its own chain.

    Returns
    -------
    Model
        The structure, to pass to `fit` or to join to restrictions with ``&``.

    Raises
    ------
    ModelError
        If there are fewer than two waves, or a variable is named twice.

    Examples
    --------
    >>> import mphsparse as mph
    >>> table = mph.Table.from_frame(mph.datasets.simulated_panel(500, 30, 3))
    >>> fit = mph.fit(table, mph.markov(table.names))
    >>> fit.n_params  # 2 for the first wave, and 6 for each step
    176
    """
    require_count("order", order, least=0)
    require_count("classes", classes)
    if isinstance(variables, set | frozenset):
        raise ModelError("markov() needs a list of the waves in order of time, and a set has no order.")
    model = Markov(tuple(as_names(variables)), int(order), int(classes), optional_names(given))
    names = [*model.waves, *model.lasting]
    if len(model.waves) < 2 or len(set(names)) < len(names):
        raise ModelError(f"{model!r} needs at least two waves, and must name no variable twice, nor one {CLASS!r}.")
    return model
