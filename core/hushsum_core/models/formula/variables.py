"""A model's variables and filters. A variable's name simply stands for its definition."""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache

from hushsum_core import limits
from hushsum_core.models.formula.factors import Factor, expression_factor
from hushsum_core.models.formula.nodes import Node, apply
from hushsum_core.models.formula.tokens import name_key, refuse, tidy

_BLIND_TO_LEVELS = ("equal", "not_equal", "in", "is_na")
_parsed = lru_cache(maxsize=2 * limits.MAX_VARIABLES)(expression_factor)


class Scope:
    """`used` has the variables that have been needed so far, under their own names."""

    def __init__(self, definitions: Mapping[str, str]) -> None:
        self._definitions = {name_key(name): (name, text) for name, text in definitions.items()}
        self._resolved: dict[str, Factor] = {}
        self._unfinished: list[str] = []
        self.used: dict[str, Factor] = {}

    def __contains__(self, name: str) -> bool:
        return name_key(name) in self._definitions

    def resolve(self, factor: Factor) -> Factor:
        """The factor in terms of the table's own columns, under the same label and key."""
        if not self._definitions:
            return factor
        if factor.node.op == "column" and factor.node.text in self:
            resolved = self._standing_for(factor, self.variable(factor.node.text))
        else:
            node = self._substitute(factor.node, factor.label)
            form = "category" if node.is_text and not factor.spline else factor.form
            in_r = factor.in_r or node is not factor.node
            resolved = dataclasses.replace(factor, node=node, form=form, in_r=in_r)
        if resolved.spline and resolved.node.is_text:
            raise refuse(f"{factor.label} makes a spline of text. Give it a number.")
        return resolved

    def condition(self, text: str) -> Factor:
        factor = self.resolve(_parsed(text))
        node = factor.node
        if node.is_pooled:
            raise refuse(f"{factor.label} selects by a centred value. Use the column itself.")
        if node.is_text or not (node.is_condition or node.op in ("column", "ifelse")):
            raise refuse(f"{factor.label} is not true or false. Compare it, as in age >= 18.")
        return dataclasses.replace(factor, form="number")

    def variable(self, name: str) -> Factor:
        key = name_key(name)
        if key in self._unfinished:
            circle = [*self._unfinished[self._unfinished.index(key) :], key]
            path = " -> ".join(self._definitions[each][0] for each in circle)
            raise refuse(f"a variable depends on itself: {path}. Give the new one its own name.")
        if len(self._unfinished) > limits.MAX_EXPRESSION_DEPTH:
            raise refuse(f"{name} is nested too deeply in other variables. Define it directly.")
        if key not in self._resolved:
            own_name, text = self._definitions[key]
            self._unfinished.append(key)
            factor = self.resolve(_parsed(text))
            self._unfinished.pop()
            if factor.spline or factor.node.is_pooled:
                raise refuse(f"{factor.label} needs the pooled rows. Write it in the formula.")
            self._resolved[key] = self.used[own_name] = factor
        return self._resolved[key]

    def _standing_for(self, factor: Factor, variable: Factor) -> Factor:
        if factor.form == "bare":
            return dataclasses.replace(variable, label=tidy(factor.label), key=factor.key)
        return dataclasses.replace(
            factor,
            node=variable.node,
            in_r=True,
            form="category" if variable.node.is_text and not factor.spline else factor.form,
            levels=factor.levels or variable.levels,
            reference=factor.reference or variable.reference,
        )

    def _substitute(self, node: Node, label: str, parent: str = "") -> Node:
        if node.op == "column" and node.text in self:
            variable = self.variable(node.text)
            is_factor = variable.form == "category" and not variable.node.is_text
            if variable.levels or (is_factor and parent not in _BLIND_TO_LEVELS):
                raise refuse(
                    f"in {label}, {node.text} is a factor(). Use its column there instead."
                )
            return variable.node
        args = tuple(self._substitute(arg, label, node.op) for arg in node.args)
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node
        if node.op != "cut":
            node = apply(node.op, args, label)
        elif args[0].is_text:
            raise refuse(f"{label} cuts text. Give it a number.")
        else:
            node = dataclasses.replace(node, args=args)
        if node.size > limits.MAX_EXPRESSION_TOKENS or node.depth > limits.MAX_EXPRESSION_DEPTH:
            raise refuse(f"{label[:60]} is too long with its variables written out. Simplify it.")
        return node
