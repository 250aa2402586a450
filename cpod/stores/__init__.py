"""The fragment stores as a deployment sees them: who they are, and what a quorum of them says."""
