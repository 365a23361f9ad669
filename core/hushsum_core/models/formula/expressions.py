"""What may stand inside a call such as I(...): the allow-list, and the tree that it yields."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

from hushsum_core import limits
from hushsum_core.models.formula.levels import spelling_of
from hushsum_core.models.formula.tokens import Token, name_key, quote, refuse

# Row-wise functions, by their NumPy names, with their numbers of arguments.
FUNCTIONS = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square"), 1),
    **dict.fromkeys(("abs", "sign", "floor", "ceil", "sin", "cos", "tan", "tanh"), 1),
    **dict.fromkeys(("minimum", "maximum", "power"), 2),
}
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
POOLED = ("center", "scale", "standardize")

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_FOLDS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": math.pow,
    "negative": operator.neg,
    "positive": operator.pos,
}
_CONSTANTS = {"True": 1.0, "False": 0.0, "np.pi": math.pi, "np.e": math.e}
_PER_SITE = "would be fitted to each site's own rows, so the sites' columns would differ."
CATEGORIES = ("C", "factor", "as.factor", "relevel")
_ADVICE = (
    {"poly": f"{_PER_SITE} Write the powers out: x + I(x**2) + I(x**3)."}
    | dict.fromkeys(
        ("bs", "cr", "cs", "cc", "te", "rcs", "s"),
        f"{_PER_SITE} Write a natural spline, ns(x, df=3), or x + maximum(x - 40, 0).",
    )
    | dict.fromkeys(
        (*CATEGORIES, "ns", "party"),
        "must stand alone as a term or in an interaction, not inside another function.",
    )
    | dict.fromkeys(("offset", "strata", "cluster"), "must be added as a term of its own, with +.")
    | dict.fromkeys(("Surv", "cbind"), "can only be the whole outcome, before the ~.")
)


@dataclass(frozen=True)
class Node:
    """An expression. `op` is "column", "number", "text", "party", in POOLED, or NumPy's."""

    op: str
    args: tuple["Node", ...] = ()
    text: str = ""
    number: float = 0.0

    @cached_property
    def key(self) -> str:
        """Equal for equal expressions, however they are spelt. Stored in layouts."""
        if self.op == "column":
            return quote(name_key(self.text))
        if self.op in ("number", "text"):
            return repr(self.number if self.op == "number" else self.text)
        return f"{self.op}({', '.join(arg.key for arg in self.args)})"

    @property
    def compares_text(self) -> bool:
        return any(arg.op == "text" for arg in self.args)

    @property
    def is_condition(self) -> bool:
        return self.op in COMPARISONS or self.op.startswith("logical")

    @property
    def is_pooled(self) -> bool:
        return any(node.op in POOLED for node in self.walk())

    def walk(self) -> Iterator["Node"]:
        yield self
        for arg in self.args:
            yield from arg.walk()


class Call:
    """The syntax tree of one call. Python's parser sees only placeholders for names and text."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self.label = f"{tokens[0].text}(...)"
        if len(tokens) > limits.MAX_EXPRESSION_TOKENS:
            raise refuse(f"{self.label} is too long. Compute it as a column of the data.")
        source = " ".join(
            token.text if token.kind in ("operator", "number") else f"_{index}_"
            for index, token in enumerate(tokens)
        )
        try:
            self.tree = ast.parse(source, mode="eval").body
            self.label = re.sub(r"_(\d+)_", self._spell, ast.unparse(self.tree))
        except (SyntaxError, RecursionError, MemoryError):
            raise refuse(
                f"{self.label} is not plain arithmetic on columns. Join conditions with & or |, "
                "and put a name with spaces in `backticks`."
            ) from None

    def _spell(self, placeholder: re.Match[str]) -> str:
        kind, text = self._tokens[int(placeholder[1])]
        return repr(text) if kind == "text" else quote(text)

    def token(self, placeholder: str) -> Token:
        return self._tokens[int(placeholder.strip("_"))]

    def function(self, tree: ast.AST) -> str | None:
        """The name of the function that `tree` calls, if it is a call by name."""
        if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
            kind, text = self.token(tree.func.id)
            return text if kind == "name" else None
        return None

    def arguments(self, tree: ast.Call, *names: str) -> dict[str, ast.expr] | None:
        """A call's arguments by name, as R matches them, or None if they do not fit `names`."""
        named = {
            self.token(word.arg).text if word.arg else "": word.value for word in tree.keywords
        }
        unnamed = [name for name in names if name not in named]
        if len(named) < len(tree.keywords) or named.keys() - {*names}:
            return None
        if len(tree.args) > len(unnamed):
            return None
        return named | dict(zip(unnamed, tree.args, strict=False))

    def items(self, tree: ast.expr) -> list[Node]:
        """The members of [a, b], (a, b) or R's c(a, b). Anything else is a list of one."""
        if isinstance(tree, ast.List | ast.Tuple):
            return list(map(self.node, tree.elts))
        if isinstance(tree, ast.Call) and self.function(tree) == "c" and not tree.keywords:
            return list(map(self.node, tree.args))
        return [self.node(tree)]

    def node(self, tree: ast.AST, depth: int = 0) -> Node:
        if depth > limits.MAX_EXPRESSION_DEPTH:
            raise refuse(f"{self.label[:60]} is nested too deeply. Compute it as a column.")
        match tree:
            case ast.Name():
                return _leaf(self.token(tree.id))
            case ast.Constant(value=int() | float() as number) if math.isfinite(number):
                return Node("number", number=float(number))
            case ast.UnaryOp() if type(tree.op) in _OPERATORS:
                return self._apply(_OPERATORS[type(tree.op)], self.node(tree.operand, depth + 1))
            case ast.BinOp() if type(tree.op) in _OPERATORS:
                left = self.node(tree.left, depth + 1)
                right = self.node(tree.right, depth + 1)
                return self._apply(_OPERATORS[type(tree.op)], left, right)
            case ast.Compare() if len(tree.ops) == 1:
                sides = (self.node(side, depth + 1) for side in (tree.left, *tree.comparators))
                return self._apply(_OPERATORS[type(tree.ops[0])], *sides)
            case ast.Compare():
                raise refuse(
                    f"{self.label} chains comparisons. Give each its own parentheses: "
                    "I((x > 1) & (x < 5))."
                )
            case ast.Call() if name := self.function(tree):
                return self._call(name, tree, depth)
        raise refuse(f"{self.label} may hold only columns, numbers, arithmetic and comparisons.")

    def _call(self, name: str, tree: ast.Call, depth: int) -> Node:
        bare = re.sub(r"^(np|numpy)\.", "", name)
        if name in _ADVICE:
            raise refuse(f"{name}() {_ADVICE[name]}")
        if bare not in FUNCTIONS and name not in ("I", "Q", *POOLED):
            known = ", ".join(["C", "I", "Q", "ns", "party", *POOLED, *sorted(FUNCTIONS)])
            raise refuse(f"{name}() is not an allowed function. Use one of: {known}.")
        count = FUNCTIONS.get(bare, 1)
        if tree.keywords or len(tree.args) != count:
            raise refuse(f"{name}() takes {count} argument(s) and no options, unlike {self.label}.")
        args = [self.node(arg, depth + 1) for arg in tree.args]
        if name == "Q":
            if args[0].op != "text":
                raise refuse('Q() takes a column name in quotes, as in Q("fixed acidity").')
            return Node("column", text=args[0].text)
        if name in POOLED and args[0].is_pooled:
            raise refuse(f"{self.label} centres or scales twice. Keep one of the two.")
        return args[0] if name == "I" else self._apply(bare, *args)

    def _apply(self, op: str, *args: Node) -> Node:
        kinds = sorted(arg.op for arg in args)
        if "text" in kinds:
            if op not in ("equal", "not_equal") or kinds != ["column", "text"]:
                raise refuse(f"in {self.label}, text can only be compared to a column by == or !=.")
            column, text = sorted(args, key=lambda arg: arg.op)
            return Node(op, (column, Node("text", text=spelling_of(text.text))))
        if op.startswith("logical") and "number" in kinds:
            raise refuse(
                f"{self.label} needs parentheses round each comparison: (a > 0) & (b > 0)."
            )
        if op == "power" and abs(args[1].number) > limits.MAX_EXPONENT:
            raise refuse(
                f"{self.label} has an exponent beyond {limits.MAX_EXPONENT}. Use a smaller one."
            )
        if set(kinds) == {"number"} and op in _FOLDS:
            try:
                number = _FOLDS[op](*(arg.number for arg in args))
            except (ArithmeticError, ValueError):
                number = math.nan
            if not math.isfinite(number):
                raise refuse(f"a constant in {self.label} is not a finite number.")
            return Node("number", number=number)
        return Node(op, args)


def _leaf(token: Token) -> Node:
    if token.kind == "name" and token.text in _CONSTANTS:
        return Node("number", number=_CONSTANTS[token.text])
    return Node("text" if token.kind == "text" else "column", text=token.text)
