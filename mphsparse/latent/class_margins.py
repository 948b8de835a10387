"""Quantities of the joint distribution that a latent class model gives its group, covariates, classes and items.

Only the margins that a quantity reads are formed, so the number of items does not matter. A *stratum* is a joint level
of the group and of the covariates that one margin has. The axes of a margin are in the order of `_variables`.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, Tape, concatenate
from mphsparse.data.levels import Variable
from mphsparse.latent.class_covariates import covariate_variables
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.class_model import Classes
from mphsparse.latent.hidden_variables import HiddenVariable
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.without_data import compile_without_data
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_BYTES_A_TERM = 400  # of one class's part in one margin cell, as nodes of the tape with their derivatives
_BYTES_A_SLOPE = 48  # of one class's size in one stratum by one coefficient, with its sparse copies


def quantity_at_fit(quantity: Quantity, likelihood: ClassLikelihood, x: Floats) -> QuantityAtFit:
    """By the chain rule: from x to the size of each class in each stratum, from there to the margins, and on."""
    classes = likelihood.classes
    given = _given_variables(likelihood)
    first_named = 1 if classes.schema.group is None else 0  # a quantity cannot name a group that is absent
    compiled = compile_without_data(quantity, _variables(classes, given)[first_named:])
    blocks = [tuple(first_named + axis for axis in block) for block in compiled.layout.blocks]
    n_terms = compiled.layout.size * classes.schema.n_groups * len(classes.labels)
    n_bytes = n_terms * (_BYTES_A_TERM + _BYTES_A_SLOPE * likelihood.n_free)
    require_memory(n_bytes, "The margins of this quantity", "Use smaller margins.")

    # The inputs of the tape are x, and then the sizes of the classes under each way to stratify.
    tape = Tape()
    inputs = [x]
    inputs_by_x = [sp.eye_array(len(x))]
    size_nodes = {}
    strata_axes = [(0, *(axis for axis in block if 0 < axis < len(given))) for block in blocks]
    for axes in dict.fromkeys(strata_axes):
        sizes, sizes_by_x = _class_sizes(likelihood, x, [given[axis] for axis in axes])
        places = sum(map(len, inputs)) + np.arange(sizes.size)
        size_nodes[axes] = tape.inputs(places.reshape(classes.schema.n_groups, -1, len(classes.labels)))
        inputs.append(sizes.ravel())
        inputs_by_x.append(sizes_by_x)

    slot_nodes = tape.inputs(classes.index)
    margins = [
        _margin(classes, size_nodes[axes], slot_nodes, block, len(given)).ravel()
        for block, axes in zip(blocks, strata_axes, strict=True)
    ]
    point = np.concatenate(inputs)
    mu, mu_by_inputs = Program(concatenate(margins), len(point)).linearize(point)
    return QuantityAtFit.of(compiled, mu, mu_by_inputs.to_scipy() @ sp.vstack(inputs_by_x, format="csr"))


def _given_variables(likelihood: ClassLikelihood) -> list[HiddenVariable]:
    """What the model takes as given, with the codes of the patterns: the group, and then the covariates."""
    schema = likelihood.classes.schema
    group = schema.group or Variable(object(), (1,))  # an absent group has one level, and no name
    covariates = [] if schema.covariates is None else covariate_variables(schema.covariates, likelihood.patterns.X)
    taken = [group.name, *(item.name for item in schema.items)]
    others = [own for own in covariates if own.variable.name not in taken]
    return [HiddenVariable(group, likelihood.patterns.groups), *others]


def _variables(classes: Classes, given: Sequence[HiddenVariable]) -> list[Variable]:
    """The group, the covariates, the latent variables and the items. A column's name hides that of a latent one."""
    first = [own.variable for own in given]
    observed = [variable.name for variable in (*first, *classes.schema.items)]
    latent = [Variable(object(), own.levels) if own.name in observed else own for own in classes.latent]
    return [*first, *latent, *classes.schema.items]


def _class_sizes(likelihood: ClassLikelihood, x: Floats, by: Sequence[HiddenVariable]) -> tuple[Floats, sp.csr_array]:
    """Strata x classes: the expected number of subjects; and its derivative, with one row for each of those."""
    classes = likelihood.classes
    patterns = likelihood.patterns
    shape = [len(own.variable) for own in by]
    strata: Ints = flat_index(np.column_stack([own.codes for own in by]), shape, range(len(by)))
    n_strata = prod(shape)
    n_classes = len(classes.labels)
    subjects = sp.csr_array((patterns.counts, (strata, np.arange(len(strata)))), shape=(n_strata, len(strata)))
    prior = likelihood.prior(x)  # classes x patterns
    sizes = subjects @ prior.T

    if classes.schema.covariates is None:  # the strata are the groups, whose shares are probabilities of their own
        totals = np.repeat(subjects.sum(axis=1), n_classes)
        places = np.arange(sizes.size), classes.index[:n_strata].ravel()
        return sizes, sp.csr_array((totals, places), shape=(sizes.size, len(x)))

    X = patterns.X @ likelihood.basis
    slopes = np.zeros((n_strata, n_classes, n_classes - 1, X.shape[1]))
    for k in range(n_classes):  # the derivative of a multinomial logit, by the coefficients of each later class
        for other in range(1, n_classes):
            slopes[:, k, other - 1] = subjects @ ((prior[k] * ((k == other) - prior[other]))[:, None] * X)
    by_probabilities = sp.csr_array((sizes.size, len(x) - likelihood.n_free))
    by_coefficients = sp.csr_array(slopes.reshape(sizes.size, likelihood.n_free))
    return sizes, sp.hstack([by_probabilities, by_coefficients], format="csr")


def _margin(classes: Classes, sizes: Nodes, slots: Nodes, axes: tuple[int, ...], first_latent: int) -> Nodes:
    """The expected counts over some `axes` of `_variables`. Within a class the items are independent.

    `sizes` is groups x joint levels of the margin's covariates x classes.
    """
    first_item = first_latent + len(classes.latent)
    n_groups, n_within, n_classes = sizes.shape
    item_groups = 1 if classes.invariant else n_groups
    joint = sizes.reshape(n_groups, n_within, n_classes, 1)
    for item in (axis - first_item for axis in axes if axis >= first_item):
        n_levels = classes.schema.shape[item]
        own = slots[classes.offsets[item] : classes.offsets[item] + item_groups * n_levels]
        answers = own.reshape(item_groups, n_levels, n_classes).transpose(0, 2, 1)
        joint = (joint[:, :, :, :, None] * answers[:, None, :, None, :]).reshape(n_groups, n_within, n_classes, -1)
    by_axis = joint.reshape(n_groups, n_within, *(len(variable) for variable in classes.latent), -1)
    unused_group = [] if 0 in axes else [0]
    unused_latent = [2 + k for k in range(len(classes.latent)) if first_latent + k not in axes]
    return by_axis.sum((*unused_group, *unused_latent))
