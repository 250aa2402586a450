# Two customers in one object, each with a key of its own, so that one can be deleted and the other kept.
# Put in your own Account ids. A protected value for any other account is refused, unless a policy
# without `when`, such as billing.yaml, is applied too.
policy: acme-billing
customer: acme
objects:
  Billing__c:
    when:
      Account__c: [001000000000001AAA]
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {search: true}
      CVV__c: {forbid: true}
---
policy: globex-billing
customer: globex
objects:
  Billing__c:
    when:
      Account__c: [001000000000002AAA, 001000000000003AAA]
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {search: true}
      CVV__c: {forbid: true}
