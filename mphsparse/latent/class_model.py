"""The structure of a latent class model: its classes, and which probability each class gives each answer.

Within a class, the probability of a response pattern is a product with one factor for each of the pattern's slots.
There is a slot for each group, whose factor is the share of the class, unless covariates give the shares. Then there is
a slot for each answer to each item; for each group separately, unless the items are invariant.

With two classes and two binary items, for example, the slots and their parameters are:

    slot 0    class1         class2
    slot 1    y1=1|class1    y1=1|class2
    slot 2    y1=2|class1    y1=2|class2
    slot 3    y2=1|class1    y2=1|class2
    slot 4    y2=2|class1    y2=2|class2
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mphsparse.data.frames import as_names, locate
from mphsparse.data.levels import Variable, cell_text, latent_variables
from mphsparse.errors import ModelError, require_count
from mphsparse.latent.patterns import ItemSchema, Patterns
from mphsparse.latent.simplices import Simplices
from mphsparse.linalg.cell_codes import all_cells, flat_index
from mphsparse.runtime.arrays import Floats, Ints

_SHARE_DIGITS = 8  # shares that agree to these decimals keep their order, so that rounding does not decide it


class SlotColumn(NamedTuple):
    """The group or one item, in some patterns. Pattern i has the slot slots[codes[i]]."""

    slots: Ints
    codes: Ints


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes, and the parameters of their slots."""

    schema: ItemSchema
    latent: tuple[Variable, ...]  # the classes are the joint levels of these
    labels: tuple[str, ...]  # of the classes
    invariant: bool  # whether all the groups have the same probabilities of the answers
    offsets: Ints  # the first slot of each item; the slots before offsets[0] are those of the groups
    index: Ints  # slots x classes: in class k, slot s has the probability pi[index[s, k]]
    simplices: Simplices
    depends: dict[Hashable, list[Hashable]]  # the latent variables of some items; the others depend on all

    @classmethod
    def of(
        cls,
        schema: ItemSchema,
        n_classes: Any,
        depends: Any = None,
        invariant: bool = True,
        **restrictions: Any,
    ) -> "Classes":
        """From the arguments of `latent_class`, as the caller gave them. `restrictions` are those of `Simplices`."""
        item_names = [item.name for item in schema.items]
        is_named = isinstance(n_classes, Mapping)
        if is_named:
            latent = latent_variables(n_classes, item_names)
        else:
            require_count("n_classes", n_classes)
            latent = latent_variables({"class": n_classes}, ())
        parents = _parents(depends, item_names, [variable.name for variable in latent])

        layout = _Layout(latent, is_named)
        groups = [""] if schema.group is None else [f"{schema.group.name}={level}" for level in schema.group.levels]
        if schema.covariates is None:
            for group in groups:
                layout.add_shares(group)
        offsets = []
        for j, item in enumerate(schema.items):
            offsets.append(layout.n_slots)
            for group in [""] if invariant else groups:
                layout.add_item(item, parents.get(j, layout.all_axes), group)

        return cls(
            schema=schema,
            latent=latent,
            labels=tuple(layout.class_labels),
            invariant=invariant,
            offsets=np.array(offsets),
            index=np.concatenate(layout.index_blocks),
            simplices=Simplices(layout.names, layout.simplices, **restrictions),
            depends={item_names[j]: [latent[axis].name for axis in axes] for j, axes in parents.items()},
        )

    def one_fewer(self) -> "Classes":
        """The same unrestricted model of one latent variable, with a class less."""
        depends = {item: ["class"] if parents else [] for item, parents in self.depends.items()}
        return self.of(self.schema, len(self.labels) - 1, depends, self.invariant)

    def slots(self, patterns: Patterns) -> list[SlotColumn]:
        """The slots of some patterns: a column for the group, if it has slots, and then one for each item.

        A missing answer has the extra slot len(index), whose factor is one.
        """
        n_groups = self.schema.n_groups
        columns = []
        if self.schema.covariates is None:
            columns.append(SlotColumn(np.arange(n_groups), patterns.groups))

        for first, n_levels, codes in zip(self.offsets.tolist(), self.schema.shape, patterns.codes.T, strict=True):
            if self.invariant or n_groups == 1:
                slots = np.arange(first, first + n_levels)
            else:
                slots = np.arange(first, first + n_groups * n_levels)
                codes = np.where(codes < n_levels, patterns.groups * n_levels + codes, len(slots))
            some_are_missing = codes.max(initial=0) == len(slots)
            if some_are_missing:
                slots = np.append(slots, len(self.index))
            columns.append(SlotColumn(slots, codes))
        return columns

    def by_size(self, shares: Floats) -> Ints:
        """The order of the classes in which each latent variable's levels have falling shares."""
        table = shares.reshape([len(variable) for variable in self.latent])
        order = np.arange(len(shares)).reshape(table.shape)
        axes = list(range(table.ndim))
        for axis in axes:
            margin = np.einsum(table, axes, [axis])
            order = order.take(np.argsort(-margin.round(_SHARE_DIGITS), kind="stable"), axis)
        return order.ravel()


def _parents(depends: Any, items: Sequence[Hashable], latent: Sequence[Hashable]) -> dict[int, list[int]]:
    """The caller's `depends`, by the positions of the items and of the latent variables."""
    if depends is None:
        return {}
    if not isinstance(depends, Mapping):
        raise ModelError("depends= maps items to the latent variables that they depend on.")
    parents = {}
    for item, names in depends.items():
        place = locate(item, items, "item", ModelError)
        parents[place] = sorted({locate(name, latent, "latent variable", ModelError) for name in as_names(names)})
    return parents


class _Layout:
    """Collects the parameters of a model, their simplices and the rows of `Classes.index`, slot by slot.

    The latent variables are the axes of the table of classes. They are `named` unless the caller gave only a number.
    A `group` is its text in a parameter's name, which is empty for parameters that hold for all groups.
    """

    def __init__(self, latent: Sequence[Variable], named: bool) -> None:
        self._latent = latent
        self._named = named
        self._shape = [len(variable) for variable in latent]
        self._classes = all_cells(self._shape)
        self.all_axes = list(range(len(latent)))
        self.class_labels = self._labels(self.all_axes)

        self.names: list[str] = []
        self.simplices: list[Ints] = []
        self.index_blocks: list[Ints] = []
        self.n_slots = 0

    def _labels(self, axes: list[int]) -> list[str]:
        """The joint levels of some latent variables, as "U=1,V=2" or as "class1"."""
        variables = [self._latent[axis] for axis in axes]
        texts = [cell_text(variables, cell) for cell in all_cells([len(variable) for variable in variables]).tolist()]
        if self._named:
            return [text.replace(", ", ",") for text in texts]
        return [text.replace("=", "") for text in texts]

    def add_shares(self, group: str) -> None:
        """One slot, whose parameters are the shares of the classes in a group."""
        places = len(self.names) + np.arange(len(self.class_labels))
        self.names += [f"{label}|{group}".rstrip("|") for label in self.class_labels]
        self.simplices.append(places)
        self._add_slots(places[None, :])

    def add_item(self, item: Variable, axes: list[int], group: str) -> None:
        """A slot for each answer, and a simplex of answers for each joint level of the latent variables `axes`."""
        conditions = self.class_labels if axes == self.all_axes else self._labels(axes)
        places = len(self.names) + np.arange(len(conditions) * len(item)).reshape(len(conditions), -1)
        for condition in conditions:
            given = ",".join(text for text in (condition, group) if text)
            suffix = f"|{given}" if given else ""
            self.names += [f"{item.name}={level}{suffix}" for level in item.levels]
        self.simplices += list(places)

        condition_of_class = flat_index(self._classes, self._shape, axes)
        self._add_slots(places[condition_of_class].T)

    def _add_slots(self, block: Ints) -> None:
        self.index_blocks.append(block)
        self.n_slots += len(block)
