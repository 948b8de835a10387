"""Quantities of the long table that a latent Markov model expects, in which every subject has a row at every wave.

Its variables are the covariates that a subject keeps, the wave, the state and the items, in that order. Only the
margins that a quantity reads are formed, so the number of items does not matter.
"""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, Tape, concatenate
from mphsparse.data.levels import Variable
from mphsparse.latent.class_covariates import covariate_variables
from mphsparse.latent.hidden_variables import HiddenVariable
from mphsparse.latent.margins_at_fit import QuantityAtFit
from mphsparse.latent.markov.histories import UNKNOWN
from mphsparse.latent.markov.likelihood import ChainLikelihood
from mphsparse.latent.markov.state_margins import NO_STRATUM, move_counts
from mphsparse.linalg.cell_codes import flat_index
from mphsparse.quantities.base import Quantity
from mphsparse.quantities.without_data import compile_without_data
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.memory import require_memory

STATE = "state"
_BYTES_A_TERM = 400  # of one state's part in one margin cell, as nodes of the tape with their derivatives


def quantity_at_fit(quantity: Quantity, likelihood: ChainLikelihood, x: Floats) -> QuantityAtFit:
    """By the chain rule: from x to the size of each state at each wave, from there to the margins, and on."""
    model = likelihood.model
    schema = model.schema
    taken = [schema.waves.name, *(item.name for item in schema.items)]
    given = {own.variable.name: own for own in _lasting_covariates(likelihood) if own.variable.name not in taken}
    covariates = list(given.values())
    state_name = object() if STATE in [*taken, *given] else STATE  # a column's name hides it
    state = Variable(state_name, tuple(range(1, model.n_states + 1)))
    compiled = compile_without_data(
        quantity, [*(own.variable for own in covariates), schema.waves, state, *schema.items]
    )
    require_memory(_BYTES_A_TERM * compiled.layout.size * model.n_states, "The margins of this quantity")

    used = sorted({axis for block in compiled.layout.blocks for axis in block if axis < len(covariates)})
    sizes, sizes_by_x = _state_sizes(likelihood, x, [covariates[axis] for axis in used])

    tape = Tape()  # its inputs are x, and then the sizes
    size_nodes = tape.inputs(len(x) + np.arange(sizes.size).reshape(sizes.shape))
    wave_axis = len(covariates)
    item_nodes = {wave_axis + 2 + j: tape.inputs(model.answers[slots].T) for j, slots in enumerate(model.item_slots)}
    margins = []
    for block in compiled.layout.blocks:
        unused = [place for place, axis in enumerate([*used, wave_axis]) if axis not in block]
        items = [item_nodes[axis] for axis in block if axis in item_nodes]
        margins.append(_margin(size_nodes.sum(tuple(unused)), items, by_state=wave_axis + 1 in block))

    point = np.append(x, sizes)
    mu, mu_by_inputs = Program(concatenate(margins), len(point)).linearize(point)
    inputs_by_x = sp.vstack([sp.eye_array(len(x)), sizes_by_x], format="csr")
    return QuantityAtFit.of(compiled, mu, mu_by_inputs.to_scipy() @ inputs_by_x)


def _lasting_covariates(likelihood: ChainLikelihood) -> Iterator[HiddenVariable]:
    """The covariates that are constant in each subject, with their code in each history, or `NO_STRATUM`."""
    schema = likelihood.model.schema
    histories = likelihood.histories
    is_fitted = np.bincount(likelihood.sequences.groups, minlength=len(histories.rows)) > 0
    for wave, formula, design in (1, schema.transition, histories.transition), (0, schema.initial, histories.initial):
        if formula is None:
            continue
        known = is_fitted & (histories.rows[:, wave] != UNKNOWN)
        for own in covariate_variables(formula, design.X[histories.rows[known, wave]]):
            if schema.constancy[own.variable.name].in_subject:
                codes = np.full(len(known), NO_STRATUM)
                codes[known] = own.codes
                yield HiddenVariable(own.variable, codes)


def _state_sizes(likelihood: ChainLikelihood, x: Floats, by: Sequence[HiddenVariable]) -> tuple[Floats, sp.csr_array]:
    """The expected subjects by the levels of some covariates, the wave and the state; and their derivative."""
    shape = [len(own.variable) for own in by]
    strata = None
    if by:
        codes = np.column_stack([own.codes for own in by])
        strata = np.where((codes == NO_STRATUM).any(axis=1), NO_STRATUM, flat_index(codes, shape, range(len(by))))
    found = move_counts(likelihood, x, strata, prod(shape))
    sizes = found.counts.sum(axis=2)
    return sizes.reshape(*shape, *sizes.shape[1:]), found.by_x(found.slopes.sum(axis=2), len(x))


def _margin(sizes: Nodes, items: Sequence[Nodes], by_state: bool) -> Nodes:
    """`sizes` has the states last, and each of `items` is states x levels. Within a state the items are independent."""
    n_states = sizes.shape[-1]
    joint = sizes.reshape(-1, n_states, 1)
    for answers in items:
        joint = (joint[:, :, :, None] * answers[None, :, None, :]).reshape(joint.shape[0], n_states, -1)
    return (joint if by_state else joint.sum(1)).ravel()
