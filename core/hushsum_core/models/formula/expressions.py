"""What may stand inside a call such as I(...): the allow-list, and the tree that it yields."""

import ast
import functools
import itertools
import math
import re

from hushsum_core import limits
from hushsum_core.models.formula import cuts
from hushsum_core.models.formula.nodes import POOLED, Node, apply
from hushsum_core.models.formula.tokens import Token, quote, refuse

# Row-wise functions, by their NumPy names, with their numbers of arguments.
FUNCTIONS = {
    **dict.fromkeys(("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square"), 1),
    **dict.fromkeys(("abs", "sign", "floor", "ceil", "sin", "cos", "tan", "tanh"), 1),
    **dict.fromkeys(("minimum", "maximum", "power"), 2),
}
# R's own, by their nodes, with the names of their arguments.
_R_FUNCTIONS = {
    "ifelse": ("ifelse", ("test", "yes", "no")),
    "is.na": ("is_na", ("x",)),
    "as.Date": ("as_date", ("x",)),
    "as.numeric": ("as_number", ("x",)),
}
# Their nodes with missing values kept, and with na.rm.
_R_EXTREMES = {"pmin": ("minimum", "fmin"), "pmax": ("maximum", "fmax")}
R_FUNCTIONS = ("cut", "predict", *_R_FUNCTIONS, *_R_EXTREMES)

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
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Not: "logical_not",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# The operators of Python that bind as these of R do.
_R_OPERATORS = {"&": "and", "|": "or", "!": "not", "%in%": "@", "%%": "%", "&&": "and", "||": "or"}
_R_CONSTANTS = {
    "TRUE": Node("number", number=1.0),
    "FALSE": Node("number", number=0.0),
    "Inf": Node("number", number=math.inf),
    "NA": Node("missing"),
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
        (*CATEGORIES, "ns"),
        "must stand alone as a term or in an interaction, not inside another function.",
    )
    | dict.fromkeys(("offset", "strata", "cluster"), "must be added as a term of its own, with +.")
    | dict.fromkeys(("Surv", "cbind"), "can only be the whole outcome, before the ~.")
)


class Call:
    """The syntax tree of one call. Python's parser sees only placeholders for names and text.

    It is read as R reads it. But unless it is `in_r`, a call that is valid without anything of R's
    keeps Python's meaning, in which & binds more tightly than ==, and NA is a column.
    """

    def __init__(self, tokens: list[Token], *, in_r: bool = False) -> None:
        self._tokens = tokens
        self.label = "the expression" if in_r else f"{tokens[0].text}(...)"
        if len(tokens) > limits.MAX_EXPRESSION_TOKENS:
            raise refuse(f"{self.label} is too long. Compute it as a column of the data.")
        self.in_r = in_r or _has_words_of_r(tokens)
        try:
            self.tree = self._parse()
            if not self.in_r and any(map(self._joins_bare_comparisons, ast.walk(self.tree))):
                self.in_r = True
                self.tree = self._parse()
            self.label = self._spell(self.tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise refuse(
                f"{self.label} is not plain arithmetic on columns. Compare with ==, join "
                "conditions with & or |, and put a name with spaces in `backticks`."
            ) from None

    def _parse(self) -> ast.expr:
        words = []
        for index, (kind, text) in enumerate(self._tokens):
            if kind == "operator" and self.in_r:
                words.append(_R_OPERATORS.get(text, text))
            else:
                words.append(text if kind in ("operator", "number") else f"_{index}_")
        return ast.parse(" ".join(words), mode="eval").body

    def _joins_bare_comparisons(self, tree: ast.AST) -> bool:
        """As a > 0 & b does, in which Python would apply & to the 0."""
        if isinstance(tree, ast.Compare):
            return len(tree.ops) > 1
        if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitAnd | ast.BitOr)):
            return False
        for side in (tree.left, tree.right):
            bare = side.operand if isinstance(side, ast.UnaryOp) else side
            is_text = isinstance(bare, ast.Name) and self.token(bare.id).kind == "text"
            if is_text or isinstance(bare, ast.Constant):
                return True
        return False

    def _spell(self, tree: ast.expr) -> str:
        def word(placeholder: re.Match[str]) -> str:
            kind, text = self.token(placeholder[0])
            return repr(text) if kind == "text" else quote(text)

        text = ast.unparse(tree)
        if self.in_r:
            text = text.replace("not ", "!")
            for ours, pythons in _R_OPERATORS.items():
                text = text.replace(f" {pythons} ", f" {ours} ")
        return re.sub(r"_\d+_", word, text)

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

    def items(self, tree: ast.expr, depth: int = 0) -> list[Node]:
        """The members of [a, b], (a, b) or R's c(a, b). Anything else is a list of one."""
        if isinstance(tree, ast.List | ast.Tuple):
            return [self.node(item, depth) for item in tree.elts]
        if isinstance(tree, ast.Call) and self.function(tree) == "c" and not tree.keywords:
            return [self.node(item, depth) for item in tree.args]
        return [self.node(tree, depth)]

    def node(self, tree: ast.AST, depth: int = 0) -> Node:
        if depth > limits.MAX_EXPRESSION_DEPTH:
            raise refuse(f"{self.label[:60]} is nested too deeply. Compute it as a column.")
        match tree:
            case ast.Name():
                return self._leaf(self.token(tree.id))
            case ast.Constant(value=int() | float() as number) if math.isfinite(number):
                return Node("number", number=float(number))
            case ast.UnaryOp() if type(tree.op) in _OPERATORS:
                return self._apply(_OPERATORS[type(tree.op)], self.node(tree.operand, depth + 1))
            case ast.BinOp(op=ast.MatMult() | ast.Mod()) if self.in_r and _follows_product(tree):
                raise refuse(f"in {self.label}, put parentheses round what %in% or %% applies to.")
            case ast.BinOp(op=ast.MatMult()):
                items = self.items(tree.right, depth + 1)
                return self._apply("in", self.node(tree.left, depth + 1), *items)
            case ast.BinOp() if type(tree.op) in _OPERATORS:
                left = self.node(tree.left, depth + 1)
                right = self.node(tree.right, depth + 1)
                return self._apply(_OPERATORS[type(tree.op)], left, right)
            case ast.BoolOp():
                sides = [self.node(side, depth + len(tree.values)) for side in tree.values]
                return self._apply_in_turn(_OPERATORS[type(tree.op)], sides)
            case ast.Compare() if len(tree.ops) == 1:
                sides = [self.node(side, depth + 1) for side in (tree.left, *tree.comparators)]
                return self._apply(_OPERATORS[type(tree.ops[0])], *sides)
            case ast.Compare():
                raise refuse(
                    f"{self.label} chains comparisons. Give each its own parentheses: "
                    "I((x > 1) & (x < 5))."
                )
            case ast.Call() if name := self.function(tree):
                return self._call(name, tree, depth)
        raise refuse(f"{self.label} may hold only columns, numbers, arithmetic and comparisons.")

    def _leaf(self, token: Token) -> Node:
        if token.kind == "name" and token.text in _CONSTANTS:
            return Node("number", number=_CONSTANTS[token.text])
        if token.kind == "name" and self.in_r and token.text in _R_CONSTANTS:
            return _R_CONSTANTS[token.text]
        return Node("text" if token.kind == "text" else "column", text=token.text)

    def _call(self, name: str, tree: ast.Call, depth: int) -> Node:
        bare = re.sub(r"^(np|numpy)\.", "", name)
        if name in _ADVICE:
            raise refuse(f"{name}() {_ADVICE[name]}")
        if name in R_FUNCTIONS:
            return self._call_of_r(name, tree, depth + 1)
        if bare not in FUNCTIONS and name not in ("I", "Q", "party", *POOLED):
            known = ["C", "I", "Q", "ns", "party", *POOLED, *R_FUNCTIONS, *sorted(FUNCTIONS)]
            raise refuse(f"{name}() is not an allowed function. Use one of: {', '.join(known)}.")
        count = 0 if name == "party" else FUNCTIONS.get(bare, 1)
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

    def _call_of_r(self, name: str, tree: ast.Call, depth: int) -> Node:
        if name == "cut":
            given = self.arguments(tree, *cuts.OPTIONS) or {}
            return cuts.cut(
                {key: self.items(each, depth) for key, each in given.items()}, self.label
            )
        if name == "predict":
            step = self.node(tree.args[0], depth) if len(tree.args) == 1 else Node("missing")
            if tree.keywords or step.op not in ("column", "text"):
                raise refuse(f"write predict(step) with a step's name, unlike {self.label}.")
            return Node("predict", text=step.text)
        if name in _R_EXTREMES:
            return self._extreme(name, tree, depth)
        op, names = _R_FUNCTIONS[name]
        given = self.arguments(tree, *names) or {}
        if len(given) != len(names):
            raise refuse(f"write {name}({', '.join(names)}), unlike {self.label}.")
        return self._apply(op, *(self.node(given[each], depth) for each in names))

    def _extreme(self, name: str, tree: ast.Call, depth: int) -> Node:
        args = [self.node(arg, depth + len(tree.args)) for arg in tree.args]
        options = self.arguments(ast.Call(tree.func, [], tree.keywords), "na.rm")
        skip = self.node(options["na.rm"], depth) if options else _R_CONSTANTS["FALSE"]
        if len(args) < 2 or options is None or skip.op != "number":
            raise refuse(f"write {name}(a, b) or {name}(a, b, na.rm=TRUE), unlike {self.label}.")
        return self._apply_in_turn(_R_EXTREMES[name][bool(skip.number)], args)

    def _apply(self, op: str, *args: Node) -> Node:
        return apply(op, args, self.label)

    def _apply_in_turn(self, op: str, args: list[Node]) -> Node:
        return functools.reduce(functools.partial(self._apply, op), args)


def _follows_product(tree: ast.BinOp) -> bool:
    """In a * b %% c, R takes b %% c first, and Python a * b."""
    left = tree.left
    is_product = isinstance(left, ast.BinOp) and isinstance(
        left.op, ast.Mult | ast.Div | ast.FloorDiv
    )
    return is_product and left.col_offset == tree.col_offset


def _has_words_of_r(tokens: list[Token]) -> bool:
    return any(
        (token.kind == "operator" and token.text in _R_OPERATORS.keys() - {"&", "|"})
        or (token.text in R_FUNCTIONS and following == ("operator", "("))
        for token, following in itertools.pairwise(tokens)
    )
