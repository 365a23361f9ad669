"""The flags of a model, made from the table of its options."""

from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Option

from hushsum._cli.console import FlagGroup
from hushsum._cli.flags import Keywords, split_names
from hushsum_core.errors import InputError
from hushsum_core.models.options import ModelOption, Names, Numbers, options_of


def model_flags(*kinds: str) -> FlagGroup:
    """The flags of these kinds of model. The group's value has the keys of a `Model`."""
    options = [option for option in options_of(*kinds).values() if option.help]

    def build(**given: Any) -> Keywords:
        return {option.name: _value(option, given[option.name]) for option in options}

    build.__dict__["__signature__"] = Signature([_parameter(option) for option in options])
    return FlagGroup(build)


def _flag(option: ModelOption) -> str:
    return "--" + option.name.replace("_", "-")


def _parameter(option: ModelOption) -> Parameter:
    flag = Option(
        _flag(option),
        metavar=option.metavar,
        help=option.help,
        autocompletion=(lambda: list(option.choices)) if option.choices else None,
    )
    typed = str if option.holds in (Names, Numbers) else option.holds
    return Parameter(
        option.name,
        Parameter.KEYWORD_ONLY,
        default=option.default,
        annotation=Annotated[typed, flag],
    )


def _value(option: ModelOption, given: Any) -> object:
    if given is None or option.holds not in (Names, Numbers):
        return given
    if option.holds == Names:
        return split_names(given)
    try:
        return [float(number) for number in given.split(",")]
    except ValueError:
        raise InputError(
            f"Give {_flag(option)} as numbers with commas between, as in 30,90,180."
        ) from None
