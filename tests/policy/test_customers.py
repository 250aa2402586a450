"""Which names are one customer."""

import pytest

from cpod.policy.customers import belongs_to, spelling_warnings

NAME = "Caf\u00e9 Trading"


@pytest.mark.parametrize(
    "other",
    [
        *(f"Caf\u00e9{space}Trading" for space in ("\u00a0", "\u202f", "\u3000", "\u2800", "\t", "  ")),
        *(f"Caf\u00e9 Tra{mark}ding" for mark in "\u200b\u200d\u200e\u00ad\ufeff\ufe0f\u3164\U000e0041"),
        "Cafe\u0301 Trading",
        "Cafe\u200b\u0301 \u2060 Trading",
        "\uff23af\u00e9 Trading",
        " CAF\u00c9 TRADING\n",
    ],
    ids=ascii,
)
def test_spellings_of_one_customer(other):
    assert belongs_to(other, NAME)
    assert belongs_to(f"{NAME}/emea", other)
    assert not belongs_to(NAME, f"{other}/emea")


@pytest.mark.parametrize(
    ("name", "customer"),
    [
        (None, NAME),
        (NAME, ""),
        (NAME, "\u200b"),
        ("Cafe Trading", NAME),
        (f"{NAME}s", NAME),
        ("unit 1 12", "unit 11 2"),
        ("acme\uff0femea", "acme"),
        ("acme \u2105 globex", "acme c"),
        ("001A0000006Vm9r", "001A0000006VM9r"),
    ],
    ids=ascii,
)
def test_different_customers(name, customer):
    assert not belongs_to(name, customer)


def test_both_forms_of_an_id_are_one_customer():
    assert belongs_to("001A0000006Vm9rIAC/emea", "001A0000006Vm9r")


def test_a_warning_goes_to_each_name_under_a_customer_with_several_spellings():
    warnings = spelling_warnings(["acme", "ACME/emea", "globex", "globex", "globex/acme", None])
    assert warnings.keys() == {"acme", "ACME/emea"}
    assert warnings["ACME/emea"].startswith("'ACME' and 'acme' are one customer")
