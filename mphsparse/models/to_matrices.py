"""The matrices M, C and K of a named model, read off its tape."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.models.base import Model
from mphsparse.models.compiled import Compiled, compile_model
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.context import require_listable
from mphsparse.runtime.arrays import Ints

_CODES_PER_MARGIN = 8  # each margin adds an entry of M to every cell, which is charged as this many of its codes


def matrix_form(model: Model, table: Table) -> MatrixModel:
    """The `MatrixModel` that says the same as a named model on this table; its M, C and K are scipy.sparse.

    A model of logits and interactions gives eta = C log(M m). One of probabilities and means gives eta = C M m, with
    the observed totals of the `given` groups as the denominators in C. That needs each constraint to lie
    within one group. Other models have no such form.
    """
    compiled = compile_model(table, model).as_constraints()
    form = _form_of(compiled) if _sets_contrasts_to_zero(compiled) else None
    if form is None:
        raise ModelError(f"{model!r} cannot be written as K'C log(M m) = 0 or as K'C M m = 0.")
    return form


def _sets_contrasts_to_zero(compiled: Compiled) -> bool:
    """Whether the model has restrictions, and all of them read K'eta = 0."""
    if not compiled.blocks or compiled.layout.zeros:
        return False
    return not any(np.any(block.target) or block.inequality for block in compiled.blocks)


def _form_of(compiled: Compiled) -> MatrixModel | None:
    """The model K'eta = 0 with eta = C log(M m), else with eta = C M m; or None if eta is neither."""
    layout = compiled.layout
    require_listable(compiled.table.n_cells, len(layout.shape) + _CODES_PER_MARGIN * len(layout.blocks))
    M = layout.to_scipy()
    eta = concatenate([block.eta for block in compiled.blocks])
    contrasts = [
        sp.eye_array(len(block.eta)) if block.contrasts is None else block.contrasts.to_scipy()
        for block in compiled.blocks
    ]
    K = sp.block_diag(contrasts).T
    form = _logarithmic_form(eta, M, K)
    return _linear_form(compiled, eta, M, K) if form is None else form


def _logarithmic_form(eta: Nodes, M: sp.csr_array, K: sp.sparray) -> MatrixModel | None:
    """The model, if eta is a combination of the logs of non-negative combinations of the margins M m."""
    tape = eta.tape.arrays()
    outer = _combination(eta)
    if outer is None or not (tape.op[outer.nodes] == ops.LOG).all():
        return None
    under_logs = Nodes(eta.tape, tape.child[tape.ptr[outer.nodes]])
    inner = _combination(under_logs)
    if inner is None or not (tape.op[inner.nodes] == ops.INPUT).all() or inner.matrix.min() < 0:
        return None
    entries = tape.const[inner.nodes].astype(int)
    return MatrixModel(inner.matrix @ M[entries], outer.matrix, K)


def _linear_form(compiled: Compiled, eta: Nodes, M: sp.csr_array, K: sp.sparray) -> MatrixModel | None:
    """The model, if eta is linear in the margins M m once its denominators are fixed at their observed values."""
    layout = compiled.layout
    observed = layout.columns(compiled.table.codes).margins(compiled.table.counts.copy())
    totals = np.setdiff1d(np.arange(layout.size), compiled.context.margins_of_interest())
    program = Program(eta, layout.size, frozen=(totals, observed[totals], eta.tape.size))
    offset, slopes = program.linearize(np.zeros(layout.size))

    # A denominator cancels from a constraint only if it is the only one there.
    _, G = compiled.program.linearize(np.ones(layout.size))
    is_total = np.isin(np.arange(layout.size), totals).astype(float)
    denominators_per_constraint = G.with_data(np.ones(len(G.data))).dot(is_total)
    if not program.linear or offset.any() or denominators_per_constraint.max(initial=0) > 1:
        return None
    C = slopes.to_scipy()
    used = np.unique(C.indices)
    return MatrixModel(M[used], C[:, used], K, log=False)


class _Combination(NamedTuple):
    """`matrix` times the values of `nodes`, none of which is LINEAR."""

    matrix: sp.csr_array
    nodes: Ints


def _combination(nodes: Nodes) -> _Combination | None:
    """The nodes with all their sums multiplied out; None if a constant is added."""
    tape = nodes.tape.arrays()
    n_nodes = len(tape.op)
    every = np.arange(n_nodes)
    is_linear = tape.op == ops.LINEAR
    adds_constant = is_linear & (tape.const != 0)

    # Row i of `substitution` has the children of node i if that is LINEAR, and otherwise node i itself.
    itself = Rows.regular(every[:, None], n_nodes)
    children = Rows.of(tape.ptr, tape.child, tape.coef, n_nodes)
    substitution = Rows.stack([itself, children]).take(np.where(is_linear, n_nodes + every, every)).to_scipy()

    matrix = Rows.regular(nodes.ids.reshape(-1, 1), n_nodes).to_scipy()
    while is_linear[matrix.indices].any():
        if adds_constant[matrix.indices].any():
            return None
        matrix = sp.csr_array(matrix @ substitution)
    used = np.unique(matrix.indices)
    return _Combination(matrix[:, used], used)
