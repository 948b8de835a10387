"""Quantities of the joint distribution that a latent class model gives its group, its classes and its items."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, Tape, concatenate
from mphsparse.data.levels import Variable
from mphsparse.latent.class_likelihood import ClassLikelihood
from mphsparse.latent.class_model import Classes
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.without_data import compile_without_data
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import require_memory

_BYTES_A_TERM = 400  # of one class's part in one margin cell, as nodes of the tape with their derivatives


class QuantityAtFit(NamedTuple):
    """`derivative` is with respect to the probabilities pi, and then the free numbers."""

    labels: list[str]
    values: Floats
    derivative: Floats
    are_probabilities: Bools


def quantity_at_fit(quantity: Quantity, likelihood: ClassLikelihood, x: Floats) -> QuantityAtFit:
    """By the chain rule: from x to the size of each class in each group, from there to the margins, and on."""
    classes = likelihood.classes
    program, layout, labels, are_probabilities = compile_without_data(quantity, _variables(classes))
    sizes, sizes_by_x = _class_sizes(likelihood, x)
    require_memory(_BYTES_A_TERM * layout.size * sizes.size, "The margins of this quantity", "Use smaller margins.")

    tape = Tape()
    inputs = np.append(sizes, x)
    size_nodes = tape.inputs(np.arange(sizes.size).reshape(sizes.shape))
    slot_nodes = tape.inputs(sizes.size + classes.index)
    margins = concatenate([_margin(classes, size_nodes, slot_nodes, block).ravel() for block in layout.blocks])
    mu, mu_by_inputs = Program(margins, len(inputs)).linearize(inputs)

    values, by_mu = program.linearize(mu)
    inputs_by_x = sp.vstack([sp.csr_array(sizes_by_x), sp.eye_array(len(x))], format="csr")
    derivative = (by_mu.to_scipy() @ mu_by_inputs.to_scipy() @ inputs_by_x).toarray()
    return QuantityAtFit(labels, values, derivative, are_probabilities)


def _variables(classes: Classes) -> list[Variable]:
    """The group, the latent variables and the items. One that is absent, or hidden by a column's name, has no name."""
    schema = classes.schema
    group = schema.group or Variable(object(), (1,))
    observed = [group.name, *(item.name for item in schema.items)]
    latent = [Variable(object(), own.levels) if own.name in observed else own for own in classes.latent]
    return [group, *latent, *schema.items]


def _class_sizes(likelihood: ClassLikelihood, x: Floats) -> tuple[Floats, Floats]:
    """Groups x classes: the expected number of subjects; and its derivative, with one row for each of those."""
    classes = likelihood.classes
    patterns = likelihood.patterns
    n_groups = classes.schema.n_groups
    n_classes = len(classes.labels)
    prior = likelihood.prior(x)
    sizes = np.zeros((n_groups, n_classes))
    derivative = np.zeros((n_groups, n_classes, len(x)))
    for group in range(n_groups):
        own = patterns.groups == group
        expected = prior[:, own] * patterns.counts[own]  # classes x patterns
        sizes[group] = expected.sum(axis=1)
        if classes.schema.covariates is None:  # the shares are probabilities of their own
            derivative[group, np.arange(n_classes), classes.index[group]] = patterns.counts[own].sum()
            continue
        X = patterns.X[own] @ likelihood.basis
        for k in range(n_classes):  # the derivative of a multinomial logit, for each class after the first
            slopes = expected[k] * ((np.arange(1, n_classes) == k)[:, None] - prior[1:, own])
            derivative[group, k, len(x) - likelihood.n_free :] = (slopes @ X).ravel()
    return sizes, derivative.reshape(sizes.size, len(x))


def _margin(classes: Classes, sizes: Nodes, slots: Nodes, axes: tuple[int, ...]) -> Nodes:
    """The expected counts over some `axes` of `_variables`. Within a class the items are independent."""
    first_item = 1 + len(classes.latent)
    n_groups, n_classes = sizes.shape
    item_groups = 1 if classes.invariant else n_groups
    joint = sizes.reshape(n_groups, n_classes, 1)
    for item in (axis - first_item for axis in axes if axis >= first_item):
        n_levels = classes.schema.shape[item]
        own = slots[classes.offsets[item] : classes.offsets[item] + item_groups * n_levels]
        answers = own.reshape(item_groups, n_levels, n_classes).transpose(0, 2, 1)
        joint = (joint[:, :, :, None] * answers[:, :, None, :]).reshape(n_groups, n_classes, -1)
    by_axis = joint.reshape(n_groups, *(len(variable) for variable in classes.latent), -1)
    return by_axis.sum(tuple(axis for axis in range(first_item) if axis not in axes))
