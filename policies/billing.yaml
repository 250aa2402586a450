# Payment details in a custom object, under one key.
policy: billing
key:
  fragments: {k: 3, n: 5}  # Any 3 stores can rebuild the key, so destroying 3 fragments destroys it.
objects:
  Billing__c:
    fields:
      CardNumber__c: {mask: last4}
      SSN__c: {search: true}
      CVV__c: {forbid: true}  # PCI DSS bars keeping it after authorisation, even encrypted.
