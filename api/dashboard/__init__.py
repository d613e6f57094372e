"""The dashboard's files. They hold no data, so they need no key; the pages call only the control API."""

from pathlib import Path

from fastapi import APIRouter, Response

from api.errors import answering, problem
from api.service import TheService
from domain.errors import NotFound

router = APIRouter(route_class=answering(problem), include_in_schema=False)

_FOLDER = Path(__file__).with_name("static")
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@router.get("/")
async def page(service: TheService) -> Response:
    needs_key = b"yes" if service.config.orchestrator.api_key else b"no"
    content = (_FOLDER / "index.html").read_bytes().replace(b"NEEDS_KEY", needs_key)
    return Response(content, headers=_HEADERS, media_type="text/html")


@router.get("/dashboard/{name}")
async def asset(name: str) -> Response:
    for path in _FOLDER.iterdir():
        if path.name == name and path.suffix in _TYPES:
            return Response(path.read_bytes(), headers=_HEADERS, media_type=_TYPES[path.suffix])
    raise NotFound("The dashboard has no such file.")
