"""The structure of a latent class model: its classes, and which probability each class gives each answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.data.frames import as_names, locate
from mphsparse.data.levels import Variable, latent_variables
from mphsparse.data.table import cell_text
from mphsparse.errors import ModelError, require_count
from mphsparse.latent.patterns import ItemSchema, Patterns
from mphsparse.latent.simplices import Simplices
from mphsparse.linalg.margin_operator import all_cells, flat_index
from mphsparse.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Classes:
    """A slot is a group (if the classes' shares are parameters), or an answer to an item (in a group, unless the items
    are `invariant`). In class k, slot s has the probability pi[index[s, k]]. Item j's slots begin at `offsets[j]`.
    `depends` is that of `latent_class`."""

    schema: ItemSchema
    latent: tuple[Variable, ...]
    labels: tuple[str, ...]
    invariant: bool
    offsets: Ints
    index: Ints
    simplices: Simplices
    depends: Any

    @classmethod
    def of(
        cls, schema: ItemSchema, n_classes: Any, depends: Any = None, invariant: bool = True, **restrictions: Any
    ) -> "Classes":
        """See `latent_class`."""
        items = [item.name for item in schema.items]
        if not (several := isinstance(n_classes, Mapping)):
            require_count("n_classes", n_classes)
        latent = latent_variables(n_classes, items) if several else latent_variables({"class": n_classes}, ())
        shape, latent_names = [len(v) for v in latent], [v.name for v in latent]
        if depends is not None and not isinstance(depends, Mapping):
            raise ModelError("depends= maps items to the latent variables that they depend on.")
        parents = {
            locate(item, items, "item", ModelError): sorted(
                {locate(n, latent_names, "latent variable", ModelError) for n in as_names(own)}
            )
            for item, own in (depends or {}).items()
        }

        def conditions(axes: list[int]) -> list[str]:
            texts = (cell_text([latent[a] for a in axes], row) for row in all_cells([shape[a] for a in axes]).tolist())
            return [text.replace(", ", ",") if several else text.replace("=", "") for text in texts]

        grid, every = all_cells(shape), list(range(len(shape)))
        groups = [""] if schema.group is None else [f"{schema.group.name}={level}" for level in schema.group.levels]
        labels, sets, index, offsets = conditions(every), [], [], []
        names: list[str] = []
        for group in groups if schema.covariates is None else ():
            sets.append(len(names) + np.arange(len(labels)))
            index.append(sets[-1][None, :])
            names += [f"{label}|{group}".rstrip("|") for label in labels]
        slots = len(index)
        for j, item in enumerate(schema.items):
            offsets.append(slots)
            axes = parents.get(j, every)
            own = labels if axes == every else conditions(axes)
            for group in [""] if invariant else groups:
                places = len(names) + np.arange(len(own) * len(item)).reshape(len(own), -1)
                sets += list(places)
                index.append(places[flat_index(grid, shape, axes)].T)
                given = [",".join(filter(None, [condition, group])) for condition in own]
                names += [f"{item.name}={level}" + f"|{text}" * bool(text) for text in given for level in item.levels]
                slots += len(item)
        simplices = Simplices(names, sets, **restrictions)
        depends = {items[j]: [latent_names[a] for a in axes] for j, axes in parents.items()}
        return cls(
            schema, latent, tuple(labels), invariant, np.array(offsets), np.concatenate(index), simplices, depends
        )

    def one_fewer(self) -> "Classes":
        """The same model of one latent variable, with a class less."""
        depends = {item: ["class"] * len(own) for item, own in self.depends.items()}
        return self.of(self.schema, len(self.labels) - 1, depends, self.invariant)

    def slots(self, patterns: Patterns) -> list[tuple[Ints, Ints]]:
        """For the group and for each item: its slots, and which of them each pattern has. The last slot of each is
        len(index), for no answer."""
        n_groups, found = self.schema.n_groups, []
        if self.schema.covariates is None:
            found.append((np.arange(n_groups), patterns.groups))
        for start, size, codes in zip(self.offsets.tolist(), self.schema.shape, patterns.codes.T, strict=True):
            if self.invariant or n_groups == 1:
                own = np.arange(start, start + size)
            else:
                own = np.arange(start, start + n_groups * size)
                codes = np.where(codes < size, patterns.groups * size + codes, len(own))
            found.append((np.append(own, len(self.index)) if codes.max(initial=0) == len(own) else own, codes))
        return found

    def by_size(self, shares: Floats) -> Ints:
        """The order of the classes in which each latent variable's levels have falling shares."""
        table = shares.reshape([len(v) for v in self.latent])
        order = np.arange(len(shares)).reshape(table.shape)
        for axis in range(table.ndim):
            margin = np.einsum(table, list(range(table.ndim)), [axis])
            order = order.take(np.argsort(-margin.round(8), kind="stable"), axis)
        return order.ravel()
