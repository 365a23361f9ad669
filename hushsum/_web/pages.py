"""What the report and the live page share: templates, one style and the content policy."""

import base64
import hashlib
from functools import cache

import jinja2
from markupsafe import Markup

from hushsum import __version__
from hushsum._results import numbers
from hushsum_core.errors import printable


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def render_page(template: str, *, script: str | None = None, **values: object) -> str:
    """A whole document. Its policy admits the style and `script` by their hashes, and no more."""
    style = _source("style.css")
    code = None if script is None else _source(script)
    # The one image is the empty icon, which keeps a browser from asking for another.
    policy = ["default-src 'none'", f"style-src {_digest(style)}", "img-src data:"]
    policy += ["base-uri 'none'", "form-action 'none'"]
    if code is not None:
        policy += [f"script-src {_digest(code)}", "connect-src 'self'"]
    return render(
        template, policy="; ".join(policy), style=style, script=code, version=__version__, **values
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hushsum._web"),
        autoescape=True,
        finalize=_without_controls,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        bytes=numbers.format_bytes,
        duration=numbers.format_duration,
        number=numbers.format_number,
        p_value=numbers.format_p,
        rate=numbers.format_rate,
        whole=numbers.format_count,
    )
    return environment


def _without_controls(value: object) -> object:
    """Escaping lets through the characters that reverse or hide the text around a name."""
    if isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable():
        return printable(value, len(value))
    return value


def _source(name: str) -> Markup:
    environment = _environment()
    assert environment.loader is not None
    return Markup(environment.loader.get_source(environment, name)[0])


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
