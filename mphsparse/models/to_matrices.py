"""The matrices M, C and K of a named model, read off its tape."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.autodiff.program import Program
from mphsparse.autodiff.tape import Nodes, concatenate
from mphsparse.data.table import Table
from mphsparse.errors import ModelError
from mphsparse.kernels import tape as ops
from mphsparse.linalg.csr import Rows
from mphsparse.models.base import Model
from mphsparse.models.compiled import compile_model
from mphsparse.models.matrix_model import MatrixModel
from mphsparse.quantities.context import require_listable


def matrix_form(model: Model, table: Table) -> MatrixModel:
    """The `MatrixModel` that says the same as a named model on this table; its M, C and K are scipy.sparse.

    A model of logits and interactions gives eta = C log(M m). One of probabilities and means gives eta = C M m, with
    the observed totals of the `given` groups as the denominators in C. That needs each constraint to lie
    within one group. Other models have no such form.
    """
    compiled = compile_model(table, model).as_constraints()
    blocks, layout = compiled.blocks, compiled.layout
    refusal = ModelError(f"{model!r} cannot be written as K'C log(M m) = 0 or as K'C M m = 0.")
    if not blocks or layout.zeros or any(np.any(block.target) or block.inequality for block in blocks):
        raise refusal
    require_listable(compiled.table.n_cells, len(layout.shape) + 8 * len(layout.blocks))
    M, eta = layout.to_scipy(), concatenate([block.eta for block in blocks])
    contrasts = [sp.eye_array(len(b.eta)) if b.contrasts is None else b.contrasts.to_scipy() for b in blocks]
    K = sp.block_diag(contrasts).T
    op, ptr, child, _, const = eta.tape.arrays()
    if (outer := _combination(eta)) is not None and (op[outer[1]] == ops.LOG).all():
        inner = _combination(Nodes(eta.tape, child[ptr[outer[1]]]))
        if inner is not None and (op[inner[1]] == ops.INPUT).all() and inner[0].min() >= 0:
            return MatrixModel(inner[0] @ M[const[inner[1]].astype(int)], outer[0], K)
    mu = layout.columns(compiled.table.codes).margins(compiled.table.counts.copy())
    totals = np.setdiff1d(np.arange(layout.size), compiled.context.margins_of_interest())
    program = Program(eta, layout.size, (totals, mu[totals], eta.tape.size))
    offset, C = program.linearize(np.zeros(layout.size))
    G = compiled.program.linearize(np.ones(layout.size))[1]
    denominators = G.with_data(np.ones(len(G.data))).dot(np.isin(np.arange(layout.size), totals) * 1.0)
    if not program.linear or offset.any() or denominators.max(initial=0) > 1:
        raise refusal
    C = C.to_scipy()
    used = np.unique(C.indices)
    return MatrixModel(M[used], C[:, used], K, log=False)


def _combination(nodes: Nodes) -> tuple[Any, Any] | None:
    """The nodes as a matrix times other nodes that are not LINEAR, and those; None if a constant is added."""
    op, ptr, child, coef, const = nodes.tape.arrays()
    linear = op == ops.LINEAR
    children, itself = Rows.of(ptr, child, coef, len(op)), Rows.regular(np.arange(len(op))[:, None], len(op))
    step = Rows.stack([itself, children]).take(np.arange(len(op)) + len(op) * linear).to_scipy()
    matrix = Rows.regular(nodes.ids.reshape(-1, 1), len(op)).to_scipy()
    while linear[matrix.indices].any():
        if (const * linear)[matrix.indices].any():
            return None
        matrix = sp.csr_array(matrix @ step)
    used = np.unique(matrix.indices)
    return matrix[:, used], used
