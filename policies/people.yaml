# A person's data from first enquiry to support case. `person` says how to find all of one person's records.
# Use it in place of contacts.yaml and restricted.yaml, which name some of the same fields.
policy: people
objects:
  # Converting a lead copies these fields to a contact, so both objects protect them.
  Lead:
    person: Email
    fields:
      FirstName: {}
      LastName: {when_deleted: "[deleted]"}
      Email: {mask: email, search: true}  # With `search`, finding a person does not read every record.
      Phone: {mask: last4}
      MobilePhone: {mask: last4}
      Street: {}
      PostalCode: {}
      Description: {}
  Contact:
    person: Email
    fields:
      FirstName: {}
      LastName: {when_deleted: "[deleted]"}
      Email: {mask: email, search: true}
      Phone: {mask: last4}
      MobilePhone: {mask: last4}
      MailingStreet: {}
      MailingPostalCode: {}
      Description: {}
  Case:
    person: [ContactId, SuppliedEmail]  # A case from an unknown sender has no contact.
    fields:
      SuppliedName: {}
      SuppliedEmail: {mask: email, search: true}
      SuppliedPhone: {mask: last4}
      Subject: {}
      Description: {}
