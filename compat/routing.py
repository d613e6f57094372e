"""A released name from the time when calls to models went around FastAPI's routing."""

from fastapi import FastAPI
from starlette.types import ASGIApp

from api.agent import models


def short_cut(app: FastAPI) -> ASGIApp:
    """Makes the app answer calls to models, and returns it."""
    models.add_routes(app)
    return app
