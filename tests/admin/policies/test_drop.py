from tests.support.stack import deployed, error_code

POLICY = "policy: billing\nobjects: {Billing__c: {fields: [CardNumber__c, SNN__c]}}"


def test_a_misspelt_field_can_be_dropped_and_one_in_use_cannot(tmp_path):
    with deployed(tmp_path, POLICY) as stack:
        refused = stack.call("POST", "sobjects/Billing__c", json={"SSN__c": "078-05-1120"})
        assert error_code(refused) == (400, "CPOD_FIELD_NOT_FOUND")

        stack.apply(POLICY.replace("SNN__c", "SSN__c"))
        stack.cpod("policy", "drop", "billing", "billing__c.snn__c")
        record_id = stack.create("Billing__c", SSN__c="078-05-1120")

        kept = stack.cpod("policy", "drop", "billing", "Billing__c.SSN__c", check=False)
        assert kept.returncode == 1
        assert "may hold encrypted values" in kept.stderr
        assert stack.read("Billing__c", record_id)["SSN__c"] == "078-05-1120"
        assert stack.places_holding("078-05-1120") == []
