"""Runs the migrations for Alembic, on the locked connection that `migrate.migrate` provides."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
context.run_migrations()
