"""Jobs in which cpod logs in to Salesforce itself, or reads its exports.

- doctor/     checks a home and its policies against the org
- scan/       counts the encrypted, clear, copied and damaged values in protected fields
- migration/  encrypts stored values in place (`cpod migrate`), or writes them back (`cpod release`)
- exports/    decrypts an export file (`cpod decrypt`)
- sweep.py    erases the records that Salesforce has deleted for good
- suggest.py  drafts a policy

The other modules serve these jobs. session.py is the logged-in client, records.py reads stored values with
it, and classify.py tells what each of them is.
"""
