# Personal data in standard fields. The org needs no schema change.
policy: contacts
objects:
  Contact:
    fields:
      FirstName: {}
      LastName: {when_deleted: "[deleted]"}  # Many clients expect every contact to have one.
      Email: {mask: email, search: true}
      Phone: {mask: last4}
      MobilePhone: {mask: last4}
      MailingStreet: {}
      MailingPostalCode: {}
