"""Keeps the released `short_cut`, which adds the model routes to an app."""

from fastapi import FastAPI
from starlette.types import ASGIApp

from api.agent import models


def short_cut(app: FastAPI) -> ASGIApp:
    """Makes the app answer calls to models, and returns it."""
    models.add_routes(app)
    return app
