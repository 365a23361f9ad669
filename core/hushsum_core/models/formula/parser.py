"""Parsing a formula into operators and factors, each of which passes the allow-list."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field

from hushsum_core.errors import InputError
from hushsum_core.models.formula.expressions import Call, Node
from hushsum_core.models.formula.tokens import Token, level_name, refuse, tidy, tokenize
from hushsum_core.models.model import Level

_MAX_NESTING = 30
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "(", ")", "."}


@dataclass(frozen=True)
class Factor:
    """A column, expression or category in a term. Its label does not count for equality."""

    label: str = field(compare=False)
    node: Node = field(compare=False)
    key: str
    # "bare": a column, which is a category if it holds text; "number"; "category".
    form: str
    reference: str | None = None
    levels: tuple[str, ...] | None = None


def column_factor(name: str) -> Factor:
    node = Node("column", text=tidy(name))
    return Factor(node.text, node, node.key, "bare")


def call_factor(tokens: list[Token]) -> Factor:
    call = Call(tokens)
    function = call.function(call.tree)
    if function == "C" and isinstance(call.tree, ast.Call):
        factor = _category(call, call.tree)
    else:
        node = call.node(call.tree)
        if function == "Q":
            return column_factor(node.text)
        factor = Factor(call.label, node, node.key, "number")
    if not any(node.op == "column" for node in factor.node.walk()):
        raise refuse(f"{call.label} uses no column. Write a column's name without quotes.")
    return factor


def declared_levels(label: str, levels: Iterable[Level]) -> tuple[str, ...]:
    names = tuple(level_name(level) for level in levels)
    if len(set(names)) < max(len(names), 2) or "" in names:
        raise refuse(f"declare two or more levels for {label}, each once and none blank.")
    return names


def _category(call: Call, tree: ast.Call) -> Factor:
    usage = refuse(
        f"{call.label} is not one of C(x), C(x, Treatment('reference')) and "
        "C(x, levels=['a', 'b']). Only treatment coding is supported."
    )

    def literal(item: ast.AST) -> str:
        node = call.node(item)
        if node.op not in ("text", "number"):
            raise usage
        return level_name(node.text if node.op == "text" else node.number)

    if len(tree.args) not in (1, 2):
        raise usage
    node = call.node(tree.args[0])
    if node.is_pooled:
        raise refuse(f"{call.label} makes categories of a centred value. Use the column itself.")
    reference = levels = None
    for coding in tree.args[1:]:
        if call.function(coding) not in ("Treatment", "contr.treatment"):
            raise usage
        assert isinstance(coding, ast.Call)
        options = {call.token(word.arg).text if word.arg else "" for word in coding.keywords}
        given = [*coding.args, *(word.value for word in coding.keywords)]
        if len(given) > 1 or options - {"reference", "base"}:
            raise usage
        reference = literal(given[0]) if given else None
    for word in tree.keywords:
        is_levels = word.arg is not None and call.token(word.arg).text == "levels"
        if not is_levels or levels or not isinstance(word.value, ast.List | ast.Tuple):
            raise usage
        levels = declared_levels(call.label, map(literal, word.value.elts))
    return Factor(call.label, node, node.key, "category", reference, levels)


@dataclass
class ParsedFormula:
    """The outcome, and the right-hand side as factors, operators and whole numbers."""

    outcome: Factor
    pieces: list[Factor | str] = field(default_factory=list)


def parse_formula(formula: str) -> ParsedFormula:
    """Raises InputError unless the formula keeps to the allowed functions and operators."""
    tokens = tokenize(formula)[::-1]
    outcome = _take_factor(tokens)
    if outcome is None or outcome.form == "category" or not _take(tokens, "~"):
        raise refuse(
            "it must begin with one numeric outcome and a ~, as in y ~ x or I(y > 0) ~ x. "
            "Put a name with spaces in `backticks`."
        )
    parsed, depth, previous = ParsedFormula(outcome), 0, "~"
    while tokens:
        token = tokens[-1]
        factor = _take_factor(tokens)
        if factor is None:
            tokens.pop()
        depth += (token == ("operator", "(")) - (token == ("operator", ")"))
        if depth > _MAX_NESTING:
            raise refuse("its parentheses are nested too deeply. Remove some.")
        kind = "term" if factor else _kind(token, previous, depth)
        opens_term = kind in ("term", "(") or (kind in ("+", "-") and previous in ("~", "("))
        if kind is None or depth < 0 or opens_term == (previous in ("term", ")")):
            raise refuse(
                f"{token.text!r} is out of place. Join terms with + - * / or :, put arithmetic "
                "and comparisons in I(...), and a name with spaces in `backticks`."
            )
        parsed.pieces.append(factor or token.text)
        previous = kind
    if depth or previous not in ("term", ")"):
        raise _ends_too_soon()
    return parsed


def _kind(token: Token, previous: str, depth: int) -> str | None:
    if token.kind == "number":
        power = previous == "**" and token.text.isdigit()
        intercept = token.text in ("0", "1") and previous in ("~", "+", "-") and not depth
        return "term" if power or intercept else None
    if token.kind != "operator" or token.text not in _TERM_OPERATORS:
        return None
    return "term" if token.text == "." else token.text


def _take(tokens: list[Token], operator: str) -> bool:
    return tokens[-1:] == [("operator", operator)] and bool(tokens.pop())


def _take_factor(tokens: list[Token]) -> Factor | None:
    if not tokens or tokens[-1].kind not in ("name", "quoted"):
        return None
    call = [tokens.pop()]
    if not _take(tokens, "("):
        return column_factor(call[0].text)
    call.append(Token("operator", "("))
    unclosed = 1
    while unclosed:
        if not tokens:
            raise _ends_too_soon()
        call.append(token := tokens.pop())
        unclosed += (token == ("operator", "(")) - (token == ("operator", ")"))
    return call_factor(call)


def _ends_too_soon() -> InputError:
    return refuse("it ends too soon. Look for a missing term or parenthesis.")
