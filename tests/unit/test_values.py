"""The base models: changing a copy, unknown fields, and the names that commands are stored by."""

import json
from pathlib import Path

import pytest
from pydantic import TypeAdapter, ValidationError
from temporalio.contrib.pydantic import pydantic_data_converter

from compat.names import NAMES
from domain.code_review.diffs import Entry, FileDiff
from domain.llm.messages import Message
from domain.llm.usage import Usage
from domain.task import commands
from domain.values import Input, Value


class Settings(Input):
    size: int = 0


class Part(Value):
    name: str = ""


class Document(Value):
    count: int = 0
    part: Part = Part()
    spare: Part | None = None
    listed: tuple[Part, ...] = ()
    named: dict[str, Part] = {}
    settings: Settings = Settings()


class View(Input):
    part: Part
    settings: Settings


NEWER = {
    "count": 1,
    "part": {"name": "a", "later": None},
    "spare": None,
    "listed": [{"name": "b", "later": 1}, {"name": "c", "later": [{"é": 2.5}]}],
    "named": {"key": {"name": "d", "later": "text"}},
    "settings": {"size": 2, "later": True},
    "later": {"deep": [2**70]},
}


@pytest.fixture
def document():
    return Document.model_validate_json(json.dumps(NEWER))


def stored(value):
    return json.loads(value.model_dump_json())


def test_but_changes_a_copy():
    part = Part(name="old")
    assert (part.but(name="new").name, part.name) == ("new", "old")


@pytest.mark.parametrize("name", ["call", "cached_share", "but"])
def test_but_refuses_a_name_that_is_no_field(name):
    with pytest.raises(TypeError, match=f"Usage has no field `{name}`"):
        Usage().but(calls=1, **{name: 1})


def test_unknown_fields_survive_a_change_at_every_depth(document):
    changed = document.but(count=2, part=document.part.but(name="z"))
    assert stored(changed) == NEWER | {"count": 2, "part": {"name": "z", "later": None}}
    assert stored(document) == NEWER


def test_unknown_fields_move_with_their_part_and_go_with_it(document):
    changed = stored(document.but(part=Part(), spare=document.part, listed=document.listed[1:]))
    assert changed["part"] == {"name": ""}
    assert changed["spare"] == NEWER["part"]
    assert changed["listed"] == NEWER["listed"][1:]


def test_unknown_fields_show_nowhere_but_in_the_stored_document(document):
    [payload] = pydantic_data_converter.payload_converter.to_payloads([document])
    shown = [
        payload.data,
        TypeAdapter(Document).dump_json(document),
        document.model_dump(),
        dict(document),
        document.part.model_dump_json(),
        document.model_dump_json(exclude={"count"}),
        View(part=document.part, settings=Settings(**dict(document.settings))).model_dump_json(),
        Document(**dict(document)).model_dump_json(),
    ]
    assert [text for text in map(str, shown) if "later" in text or "unknown" in text] == []
    assert "additionalProperties" not in Document.model_json_schema()


def test_unknown_fields_do_not_make_values_differ(document):
    assert document == Document.model_validate(document.model_dump())
    assert hash(document.part) == hash(Part(name="a"))


def test_unknown_fields_are_kept_inside_unions():
    text = {"kind": "words", "text": "a", "provider_fields": None, "later": 1}
    image = {"kind": "image", "url": "u", "later": 2}
    result = {"kind": "result", "call_id": "c", "content": [image, text], "failed": False}
    parts = [text, result | {"later": 3}]
    message = Message.model_validate_json(json.dumps({"role": "user", "parts": parts}))
    assert stored(message)["parts"] == parts
    assert "later" not in str(message.model_dump())


def test_a_computed_field_is_computed_again_and_not_kept():
    usage = Usage.model_validate_json(Usage(input_tokens=2).model_dump_json())
    assert stored(usage.but(cached_tokens=1))["cached_share"] == 0.5


def test_a_model_built_from_a_larger_dict_keeps_nothing_of_the_rest():
    assert stored(Part(name="a", other=1)) == {"name": "a"}
    assert stored(Part.model_validate({"name": "a", "other": 1})) == {"name": "a"}


def test_what_people_write_still_refuses_an_unknown_key():
    with pytest.raises(ValidationError, match="later"):
        Settings.model_validate_json('{"later": 1}')
    with pytest.raises(ValidationError, match=r"settings\.later"):
        Document.model_validate(NEWER)


def test_a_damaged_document_is_refused_for_its_real_fault():
    with pytest.raises(ValidationError) as refusal:
        Document.model_validate_json('{"count": "many", "later": 1}')
    assert [problem["loc"] for problem in refusal.value.errors()] == [("count",)]


def command_classes():
    classes = [value for value in vars(commands).values() if isinstance(value, type)]
    return [cls for cls in classes if issubclass(cls, commands.Command)]


def test_each_command_has_a_kind_of_its_own():
    kinds = [cls.kind for cls in command_classes()]
    assert len(set(kinds)) == len(kinds)


def test_each_released_command_is_stored_under_the_name_that_its_class_had():
    listing = Path(__file__).parents[1] / "upgrade" / "released_names.json"
    released = json.loads(listing.read_text())["domain.commands"]
    class_names = [name for name, members in released.items() if isinstance(members, dict)]
    assert "Forsaken" in class_names
    for old_name in class_names:
        new_name = NAMES.get(f"domain.commands.{old_name}", old_name).rpartition(".")[2]
        assert getattr(commands, new_name).kind == old_name


def test_a_changed_copy_works_out_its_cached_properties_again():
    entry = Entry("100644", "0")
    diff = FileDiff(status="M", path="a", old_path="a", old=entry, new=entry, patch="+one\n")
    assert diff.added == ["one"]
    assert diff.but(patch="+two\n").added == ["two"]
