"""The model of `regress` that the arguments of `regress_panel` stand for."""

from collections.abc import Hashable, Sequence
from itertools import combinations, product
from typing import Any

from mphsparse.data.frames import locate
from mphsparse.errors import ModelError, require_count
from mphsparse.panel.model import HIGHEST_ORDER, Staying
from mphsparse.quantities.interactions import Interaction, interaction, logits
from mphsparse.quantities.lags import shifted
from mphsparse.quantities.logit_kinds import Kind, kinds_for
from mphsparse.regression.parameter_sharing import Predictor, own, shared


def panel_model(
    formula: str, columns: list[Any], kind: Kind | Sequence[Kind], association: str, order: int
) -> dict[Interaction, Predictor]:
    """Each response has its margins, an odds ratio with each of the others, and one with each earlier response."""
    require_count("order", order, least=0)
    if order > HIGHEST_ORDER:
        raise ModelError(f"order must be 0, 1 or 2, not {order}. For lasting dependence, pass person_effect=True.")
    if not order and association != "1":
        raise ModelError(f"order=0 has no association between waves, so association={association!r} cannot apply.")
    responses, covariates = _sides(formula, columns)
    kinds = dict(zip(responses, kinds_for(kind, len(responses)), strict=True))

    model = {
        logits(name, kinds[name]): (own if kinds[name] == "baseline" else shared)(covariates) for name in responses
    }
    pairs = [(a, b, 0) for a, b in combinations(responses, 2)]
    pairs += [(a, b, waves) for waves in range(1, order + 1) for a, b in product(responses, repeat=2)]
    for a, b, waves in pairs:
        # Waves that are two apart are compared given the wave between, so that zero is the chain of order 1.
        margin = [shifted(name, back) for back in range(waves, -1, -1) for name in responses] if waves > 1 else None
        ratios = interaction(shifted(a, waves), b, margin=margin, kind=[kinds[a], kinds[b]])
        terms = association if a == b else "1"
        if "baseline" not in (kinds[a], kinds[b]):
            model[ratios] = shared(terms, intercepts="shared")
        elif a == b:
            model[Staying("staying", ratios.variables, (), kinds=ratios.kinds, held=ratios.held)] = own(terms)
        else:
            model[ratios] = own(terms)
    return model


def _sides(formula: str, columns: list[Any]) -> tuple[list[Hashable], str]:
    """The responses on the left of a formula, and the text on its right."""
    if not isinstance(formula, str) or "~" not in formula:
        raise ModelError(f"The formula must name the response and the covariates, as in 'y ~ time', not {formula!r}.")
    left, right = formula.split("~", 1)
    texts = [str(column) for column in columns]
    whole = left.strip().strip("`")
    names = [whole] if whole in texts else [name.strip().strip("`") for name in left.split("+")]
    responses = [columns[locate(name, texts, f"column (in {formula!r}) called")] for name in names]
    if len(set(responses)) < len(responses):
        raise ModelError(f"The formula {formula!r} names a response more than once.")
    return responses, right.strip()
