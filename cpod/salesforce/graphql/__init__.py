"""The GraphQL API: `document` reads and edits a request, and `planner` turns it into a Plan."""
