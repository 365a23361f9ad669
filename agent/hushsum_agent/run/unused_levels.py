"""The declared levels that no party has in a step's rows, found without naming any."""

import itertools

import numpy as np
from msgspec.structs import replace

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_core.arrays import Array
from hushsum_core.models.formula import name_key
from hushsum_core.models.formula.levels import places_among, spelling_of
from hushsum_core.models.model import Model


def level_flags(model: Model, frame: ModelFrame | None) -> Array:
    """For each declared level of each column in turn, 1 if this party has it."""
    flags = [np.zeros(len(levels)) for levels in model.levels.values()]
    for own, (name, declared) in zip(flags, model.levels.items(), strict=True):
        if frame is not None and name_key(name) in frame.data.labels:
            codes, levels = frame.data.labels[name_key(name)]
            present = [levels[code] for code in np.unique(codes[codes >= 0]).tolist()]
            places = places_among(present, [*map(spelling_of, declared)])
            own[[place for place in places if place >= 0]] = 1
    return np.concatenate([np.empty(0), *flags])


def without_unused_levels(model: Model, flags: Array) -> Model:
    """From the total of the `level_flags`. A column with one level left is reported as constant."""
    unread = iter(flags.tolist())
    levels = {}
    for name, declared in model.levels.items():
        used = tuple(itertools.compress(declared, [next(unread) for _ in declared]))
        levels[name] = used if len(used) > 1 else declared
    return replace(model, levels=levels)
