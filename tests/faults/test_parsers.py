"""Whatever the bytes, a parser gives a value or one of the project's own errors."""

import tomllib
import unicodedata

import msgpack
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from faults.parsers import checkpoint_contents, parsers
from hushsum_agent.run import checkpoint
from hushsum_core.errors import InputError
from hushsum_core.protocol import envelope, wire
from hushsum_core.study.file import load_study, parse_study

edits = st.lists(
    st.tuples(st.integers(0, 2000), st.integers(0, 3), st.binary(max_size=3)), max_size=4
)
atoms = st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=8)


def nested(leaves):
    keys = st.text(max_size=5)
    return st.recursive(
        leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=4,
    )


def with_one_part_replaced(tree, data, values):
    places = []

    def visit(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            if isinstance(node[key], dict | list):
                visit(node[key])

    visit(tree)
    node, key = places[data.draw(st.integers(0, len(places) - 1))]
    node[key] = data.draw(values)
    return tree


@pytest.mark.parametrize("name", parsers())
def test_valid_samples_pass_and_every_truncation_is_handled(name):
    parser = parsers()[name]
    for sample in parser.samples:
        parser.parse(sample)
        for length in range(len(sample)):
            parser.feed(sample[:length])


@pytest.mark.parametrize("name", parsers())
@given(which=st.integers(0, 7), edits=edits, noise=st.binary(max_size=200))
def test_damaged_bytes_raise_only_our_own_errors(name, which, edits, noise):
    parser = parsers()[name]
    data = bytearray(parser.samples[which % len(parser.samples)])
    for place, length, replacement in edits:
        start = place % (len(data) + 1)
        data[start : start + length] = replacement
    parser.feed(bytes(data))
    parser.feed(noise)


@pytest.mark.parametrize("name", ["to coordinator", "to agent", "checkpoint body"])
@given(which=st.integers(0, 7), data=st.data())
def test_a_message_with_any_value_in_any_field_raises_only_our_own_errors(name, which, data):
    parser = parsers()[name]
    tree = msgpack.unpackb(parser.samples[which % len(parser.samples)])
    values = nested(atoms | st.none() | st.binary(max_size=16))
    parser.feed(msgpack.packb(with_one_part_replaced(tree, data, values)))


@pytest.mark.parametrize("which", [0, 1])
@given(data=st.data())
def test_a_study_with_any_value_in_any_field_raises_only_our_own_errors(which, data):
    parser = parsers()["study"]
    tree = tomllib.loads(parser.samples[which].decode())
    values = nested(atoms | st.dates() | st.integers())
    parser.feed(tomli_w.dumps(with_one_part_replaced(tree, data, values)).encode())


@given(st.integers(0, 5), st.integers(0, 2**64 - 1), st.binary(max_size=50))
def test_an_envelope_is_plain_msgpack_and_comes_back_whole(kind, number, payload):
    message = envelope.head(kind, number, len(payload)) + payload
    assert list(envelope.split(message)) == msgpack.unpackb(message) == [kind, number, payload]
    assert envelope.split(message + b"x") is None


def test_a_checkpoint_comes_back_whole_and_any_changed_byte_is_noticed():
    raw = checkpoint.encode(checkpoint_contents())
    assert wire.pack(checkpoint.decode(raw, "here")) == wire.pack(checkpoint_contents())
    for place in range(len(raw)):
        damaged = raw[:place] + bytes([raw[place] ^ 4]) + raw[place + 1 :]
        with pytest.raises(InputError, match=r"The checkpoint here is .*damaged"):
            checkpoint.decode(damaged, "here")


HUGE = "0x" + "f" * 5000


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("version = 1", f"version = {HUGE}"),
        ("version = 1", "version" + ".a" * 2000 + " = 1"),
        ("version = 1", "version = " + "[" * 2000),
        ("rounds = 9", f"rounds = {HUGE}"),
        ("l2 = 0.5", f"l2 = {HUGE}"),
        ("2.5, true", HUGE),
    ],
    ids=lambda text: text[:14],
)
def test_a_study_with_an_outsize_value_is_refused(old, new):
    parser = parsers()["study"]
    with pytest.raises(InputError):
        parser.parse(parser.samples[1].replace(old.encode(), new.encode()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_study_means_the_same_however_an_editor_saves_it(tmp_path, encoding, form):
    text = parsers()["study"].samples[1].decode().replace("log(b)", "größe")
    text = text.replace("party1", '"Zürich"').replace("[run]", '[run]\ngraph = "edges.txt"')
    for name, content in (("study.toml", text), ("edges.txt", "0 -> Zürich\n1 -> 2\n2 -> 0")):
        saved = unicodedata.normalize(form, content).replace("\n", "\r\n")
        (tmp_path / name).write_bytes(saved.encode(encoding))
    study = load_study(tmp_path / "study.toml")
    assert (study.names[1], study.graph.edges) == ("Zürich", ((0, 1), (1, 2), (2, 0)))
    assert study.digest == parse_study(text, tmp_path).digest
