import pytest

from cpod.org.classify import open_classifier
from cpod.org.records import ObjectFields, StoredRecord
from cpod.salesforce.schema import FieldSchema, ObjectSchema
from tests.support.erasure import OBJECT, ORIGIN, quick_keys, record
from tests.support.sealed import SealedWorld


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    with quick_keys():
        made = SealedWorld(tmp_path_factory.mktemp("sealed"))
    made.write({record(2): "a value"})
    return made


@pytest.mark.parametrize("has_key", [True, False])
def test_only_a_recipient_can_tell_damage(world, has_key):
    token, name = world.upstream[record(2)], ORIGIN.split(".")[1]
    sobject = ObjectFields(ObjectSchema(OBJECT, {}, {}, {}), (FieldSchema(name, "string"),), (), ())
    batch = [StoredRecord(record(2), None, False, {name: text}, {}) for text in (token, token[:-5], "plain")]
    with open_classifier(world.home, world.ann if has_key else None) as classifier:
        found = [(value.kind, value.is_unchecked) for value in classifier.classify(sobject, batch)]
    tokens = [("sealed", False), ("damaged", False)] if has_key else [("sealed", True)] * 2
    assert found == [*tokens, ("clear", False)]
