import functools

import msgspec
import pytest

from hushsum_agent.data.design.frame import ModelFrame
from hushsum_agent.data.design.own_schema import schema_of
from hushsum_agent.data.options import ReadOptions
from hushsum_core.models.design.layout import Layout, settle, with_moments
from hushsum_core.models.design.schema import Schema, merge_schemas
from hushsum_core.models.model import Model


def _agree(model, *sources, **flags):
    """Take the sites through the whole exchange, each message by way of its wire form."""
    model = Model(formula=model) if isinstance(model, str) else model
    options = ReadOptions(**flags)
    sites = [ModelFrame.open(s, model, options) for s in sources]
    schemas = [
        msgspec.msgpack.decode(msgspec.msgpack.encode(schema_of(s, f"site{i}")), type=Schema)
        for i, s in enumerate(sites)
    ]
    layout = settle(model, functools.reduce(merge_schemas, schemas))
    while sites[0].moments(layout) is not None:
        rows = sum(site.rows_used for site in sites)
        layout = with_moments(layout, rows, sum(site.moments(layout) for site in sites))
    layout = msgspec.json.decode(msgspec.json.encode(layout), type=Layout)
    return sites, layout, [site.design(layout) for site in sites]


@pytest.fixture
def agree():
    return _agree


@pytest.fixture
def write(tmp_path):
    def write(content, name="site.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
