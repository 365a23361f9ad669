"""Wilkinson's term algebra, by formulaic.

formulaic is given placeholders in place of the factors, so it has no Python to evaluate. Each of
its expansions is bounded before it is made.
"""

import math
from collections.abc import Sequence
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, OrderedSet

from hushsum_core import limits
from hushsum_core.limits import MAX_COLUMNS, MAX_INTERACTION, require_within
from hushsum_core.models.formula.factors import Factor
from hushsum_core.models.formula.tokens import refuse


def expand(
    pieces: Sequence[Factor | str], others: Sequence[Factor]
) -> tuple[list[tuple[Factor, ...]], set[Factor]]:
    """The terms of a right-hand side, and the factors after a minus. `.` stands for `others`."""
    places: dict[Factor, str] = {}

    def placeholder(factor: Factor) -> str:
        return places.setdefault(factor, f"f{len(places)}")

    source = " ".join(placeholder(p) if isinstance(p, Factor) else p for p in pieces)
    available = [placeholder(factor) for factor in others] if "." in pieces else []
    context = {
        "__formulaic_variables_available__": available,
        "__formulaic_variables_used_lhs__": [],
    }
    expansion = _Expansion(context, "." in pieces)
    try:
        terms = expansion.of(DefaultFormulaParser().get_ast(source, context=expansion.context))
    except FormulaicError:
        raise refuse("an operator is out of place. Join terms with + - * / or :.") from None
    factors = {name: factor for factor, name in places.items()}

    def restore(term: Any) -> tuple[Factor, ...]:
        return tuple(factors[factor.expr] for factor in term.factors if factor.expr != "1")

    if any(factor.expr not in {"1", *factors} for term in terms for factor in term.factors):
        raise refuse("a number is out of place. Put arithmetic in I(...).")
    removed = {factor for term in expansion.removed for factor in restore(term)}
    return list(dict.fromkeys(map(restore, terms))), removed


class _Expansion:
    def __init__(self, context: dict[str, Any], open_ended: bool) -> None:
        self.context = context
        self._open_ended = open_ended
        self._products = 0
        self.removed: list[Any] = []

    def of(self, tree: Any) -> Any:
        """A long sum leans left, so that side is walked without recursion."""
        spine = []
        while isinstance(tree, ASTNode) and tree.args:
            spine.append(tree)
            tree = tree.args[0]
        terms = tree.to_terms(context=self.context)
        for node in reversed(spine):
            terms = self._apply(node.operator, [terms, *map(self.of, node.args[1:])])
        return terms

    def _apply(self, operator: Any, operands: list[Any]) -> Any:
        if not all(operands) and operator.symbol in ("/", "**"):
            return operands[0]
        if operator.symbol == "-":
            self.removed += operands[-1]
        elif operator.symbol == "**":
            self._products += len(operands[0]) ** self._power(*operands)
        elif operator.symbol != "+":
            self._products += math.prod(map(len, operands))
        if self._products > limits.MAX_PRODUCTS:
            raise refuse("it expands to too many model terms. Use fewer interactions.")
        terms = operator.to_terms(*operands, context=self.context)
        require_within(len(terms), MAX_COLUMNS, "model terms", "Use fewer columns or interactions.")
        if operator.symbol not in "+-" and any(term.degree > MAX_INTERACTION for term in terms):
            raise refuse(f"an interaction has over {MAX_INTERACTION} factors. Use fewer.")
        # Main effects first, as statsmodels has them.
        return (
            OrderedSet(sorted(terms, key=lambda t: t.degree)) if operator.symbol == "**" else terms
        )

    def _power(self, base: Any, exponent: Any) -> int:
        text = " ".join(map(str, exponent))
        if not text.isdigit() or not 1 <= int(text) <= MAX_INTERACTION:
            raise refuse(f"** on terms takes 1 to {MAX_INTERACTION}. For a power, write I(x**2).")
        if len(base) == 1 and not self._open_ended:
            raise refuse("x**2 outside I() would mean just x. For a power, write I(x**2).")
        return int(text)
