"""Parsing a formula into operators and factors, each of which passes the allow-list."""

from dataclasses import dataclass, field

from hushsum_core import limits
from hushsum_core.errors import InputError
from hushsum_core.models.formula.factors import Factor, call_factor, column_factor
from hushsum_core.models.formula.tokens import Token, refuse, tokenize
from hushsum_core.models.formula.variables import Scope

_OPEN, _CLOSE, _PLUS = (Token("operator", text) for text in "()+")
# The roles of the arguments of Surv() and cbind(), by their number.
_RESPONSES: dict[str, dict[int, tuple[str, ...]]] = {
    "Surv": {2: ("time", "outcome"), 3: ("entry", "time", "outcome")},
    "cbind": {2: ("outcome", "failures")},
}
_SPECIALS = {"offset": "offset", "strata": "strata", "cluster": "clusters"}
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "(", ")", "."}


@dataclass
class ParsedFormula:
    """`pieces` is the right-hand side as factors, operators and whole numbers.

    `roles` has the factors that give no column: the outcome, and any time, entry, failures,
    offset, strata, groups and clusters. A model adds its `filters`, the `scope` of its variables,
    and `notes` on how it is read.
    """

    roles: dict[str, list[Factor]] = field(default_factory=dict)
    pieces: list[Factor | str] = field(default_factory=list)
    filters: list[Factor] = field(default_factory=list)
    scope: Scope = field(default_factory=lambda: Scope({}))
    notes: list[str] = field(default_factory=list)
    # The names in the roles as they were written, which `.` leaves out.
    taken: set[str] = field(default_factory=set)


def parse_formula(formula: str) -> ParsedFormula:
    """Raises InputError unless the formula keeps to the allowed functions and operators."""
    tokens = tokenize(formula)[::-1]
    parsed = ParsedFormula(_take_response(tokens))
    if not parsed.roles or not _take(tokens, "~"):
        raise refuse(
            "it must begin with one outcome and a ~, as in y ~ x or I(y > 0) ~ x. "
            "Put a name with spaces in `backticks`."
        )
    depth = 0
    previous = "~"
    if tokens and not _take_specials(tokens, parsed, first=True):
        parsed.pieces.append("1")
        return parsed
    while tokens and (depth or previous not in ("term", ")") or _take_specials(tokens, parsed)):
        token = tokens[-1]
        factor = _take_factor(tokens)
        if factor is None:
            tokens.pop()
        depth += (token == ("operator", "(")) - (token == ("operator", ")"))
        if depth > limits.MAX_NESTING:
            raise refuse("its parentheses are nested too deeply. Remove some.")
        kind = "term" if factor else _kind(token, previous, depth)
        opens_term = kind in ("term", "(") or (kind in ("+", "-") and previous in ("~", "("))
        if kind is None or depth < 0 or opens_term == (previous in ("term", ")")):
            problem = (
                f"{token.text!r} is out of place. Join terms with + - * / or :, put arithmetic "
                "and comparisons in I(...), and a name with spaces in `backticks`."
            )
            if ("operator", "|") in (token, *tokens):
                problem += " The only random effect is + (1 | group)."
            raise refuse(problem)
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


def _take_response(tokens: list[Token]) -> dict[str, list[Factor]]:
    """Empty if it is no outcome."""
    if not (_calls(tokens) and (name := tokens[-1].text) in _RESPONSES):
        outcome = _take_factor(tokens)
        return {"outcome": [outcome]} if outcome and outcome.spline is None else {}
    factors = _arguments(_take_call(tokens))
    roles = _RESPONSES[name].get(len(factors))
    if roles is None or not all(map(_is_number, factors)):
        raise refuse(
            "write Surv(time, event), Surv(entry, time, event) or cbind(successes, failures)."
        )
    return {role: [factor] for role, factor in zip(roles, factors, strict=True)}


def _is_number(factor: Factor) -> bool:
    """Or text, which `roles` makes 0 and 1 if it is an outcome with two levels."""
    return (factor.form != "category" or factor.node.is_text) and factor.spline is None


def _take_specials(tokens: list[Token], parsed: ParsedFormula, *, first: bool = False) -> bool:
    """Take out the added terms that come next and give no column. False if nothing is left."""
    while first or tokens[-1:] == [_PLUS]:
        rest = tokens[-4:] if first else tokens[-5:-1]
        random = rest[-1:] == [_OPEN] and ("operator", "|") in rest[-3:]
        if not (random or (_calls(rest) and rest[-1].text in _SPECIALS)):
            return True
        _take(tokens, "+")
        if random:
            role = "groups"
            factors = [_take_random_intercept(tokens)]
        else:
            role = _SPECIALS[tokens[-1].text]
            factors = _arguments(_take_call(tokens))
        known = parsed.roles.setdefault(role, [])
        known += factors
        if role == "offset" and (len(factors) > 1 or not _is_number(factors[0])):
            raise refuse("offset() takes one number, as in offset(log(t)).")
        if role in ("groups", "clusters") and len(known) > 1:
            raise refuse("it can have one random intercept, or one kind of cluster. Keep one.")
        if tokens and tokens[-1] not in (_PLUS, ("operator", "-")):
            raise refuse("offset(), strata(), cluster() and (1 | g) can only be added, with +.")
        if first and not (_take(tokens, "+") or tokens):
            return False
    return bool(tokens)


def _take_random_intercept(tokens: list[Token]) -> Factor:
    opening = [tokens.pop().text for _ in range(min(3, len(tokens)))]
    group = _take_factor(tokens) if opening == ["(", "1", "|"] else None
    if group is None or not _take(tokens, ")"):
        raise refuse(
            "the only random effect is one intercept, as in (1 | ward) or (1 | party()). Groups "
            "are always nested in their party."
        )
    return group


def _calls(tokens: list[Token]) -> bool:
    return tokens[-2:-1] == [_OPEN] and tokens[-1].kind == "name"


def _take_factor(tokens: list[Token]) -> Factor | None:
    if not tokens or tokens[-1].kind not in ("name", "quoted"):
        return None
    if tokens[-2:-1] == [_OPEN]:
        return call_factor(_take_call(tokens))
    return column_factor(tokens.pop().text)


def _take_call(tokens: list[Token]) -> list[Token]:
    call = [tokens.pop(), tokens.pop()]
    unclosed = 1
    while unclosed:
        if not tokens:
            raise _ends_too_soon()
        call.append(token := tokens.pop())
        unclosed += (token == _OPEN) - (token == _CLOSE)
    return call


def _arguments(call: list[Token]) -> list[Factor]:
    """Each argument as a factor. An expression is read as if it stood in I()."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in call[2:-1]:
        depth += (token == _OPEN) - (token == _CLOSE)
        if token == ("operator", ",") and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    factors = []
    for part in parts:
        if not part or part[1:2] == [("operator", "=")]:
            raise refuse(f"give {call[0].text}() its columns in order, without names for them.")
        factor = _take_factor(rest := part[::-1])
        if factor is None or rest:
            factor = call_factor([Token("name", "I"), _OPEN, *part, _CLOSE])
        factors.append(factor)
    return factors


def _ends_too_soon() -> InputError:
    return refuse("it ends too soon. Look for a missing term or parenthesis.")
