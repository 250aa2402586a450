"""Tokens that Salesforce has copied to fields that no policy names."""

from tests.support.people import person


def test_a_conversions_copy_in_the_account_is_listed(stack, erase):
    lead = stack.create("Lead", Company="Acme", **person("Ann"))
    contact, account = stack.sandbox.convert_lead(lead)
    assert f"{account[:15]} Account.Phone" in stack.cpod("erase", "Contact", contact, "--dry-run").stdout
    assert erase("Contact", contact)["unprotected_copies"] == {account[:15]: ["Account.Phone"]}
    assert stack.read("Account", account)["Phone"] is None


def test_a_token_within_other_text_is_listed_and_anothers_token_is_not(stack, erase):
    ann, bob = (stack.create("Contact", **person(name)) for name in ("Ann", "Bob"))
    hers, his = (f"Ask {stack.stored('Contact', each)['Email']}" for each in (ann, bob))
    account = stack.create("Account", direct=True, Name="Acme", Description=hers, Site=his)
    stack.call("PATCH", f"sobjects/Contact/{ann}", json={"AccountId": account})
    assert erase("Contact", ann)["unprotected_copies"] == {account[:15]: ["Account.Description"]}
