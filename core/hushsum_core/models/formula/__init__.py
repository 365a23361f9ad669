"""Model formulas, parsed into plain trees.

A formula may come from another party, so no part of it is ever run as Python: `expressions`
admits a fixed list of functions, and formulaic, in `algebra`, expands only placeholders.
"""

from hushsum_core.models.formula.factors import Factor
from hushsum_core.models.formula.levels import level_name
from hushsum_core.models.formula.nodes import Node
from hushsum_core.models.formula.parser import parse_formula
from hushsum_core.models.formula.terms import Formula, model_formula
from hushsum_core.models.formula.tokens import name_key

__all__ = ["Factor", "Formula", "Node", "level_name", "model_formula", "name_key", "parse_formula"]
