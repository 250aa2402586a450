"""What an administrator does to a deployment: policies, lifecycle, erasure, backups and proofs."""
