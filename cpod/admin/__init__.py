"""What an administrator does to a deployment: policies, lifecycle, erasure, backups and proofs.

Most actions take an `AdminContext` (context.py). Good places to start reading:

    applying policy files    policies/apply.py
    a revocation             lifecycle/revocation.py
    an erasure               erasure/erase.py, and then rotation/rotate.py
    an approval              approve.py
    unattended work          upkeep.py
"""
