# Only billing reads these. The intake form can store them but not see them, and everyone else gets masks.
policy: restricted-leads
objects:
  Lead:
    fields:
      Email: {mask: email, search: true}
      Phone: {mask: last4}
access:
  read: [{role: billing}]
  write: [{role: [billing, intake]}]
