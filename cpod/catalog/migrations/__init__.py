"""Alembic migrations. `Catalog` runs them; there is no alembic.ini."""
