"""The HTTP proxy through which a sandbox with an allow-list reaches the outside."""

import socket
from urllib.parse import urlsplit

from adapters.network.connections import splice
from adapters.network.egress import Blocked, Egress
from adapters.network.http_head import Request, read_request, refuse


def handle(egress: Egress, inside: socket.socket) -> None:
    """Serves one `CONNECT`, or one request for an `http://` URL."""
    request = read_request(inside)
    if not request:
        return
    try:
        outside, first = _connect(egress, request)
    except Blocked as reason:
        # Many programs show only the status line of a refused tunnel, so that has the reason too.
        return refuse(inside, 403, str(reason), str(reason))
    except ValueError:
        return refuse(inside, 400, "Bad Request", "A proxy needs a host, or a whole http:// URL.")
    except OSError as error:
        return refuse(inside, 502, "Bad Gateway", f"The host cannot be reached: {error}.")
    if request.method == "CONNECT":
        inside.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
    splice(inside, outside, first)


def _connect(egress: Egress, request: Request) -> tuple[socket.socket, bytes]:
    """Returns the connection that the request asks for, and the first bytes to send on it."""
    is_tunnel = request.method == "CONNECT"
    url = urlsplit(f"//{request.target}" if is_tunnel else request.target)
    if not url.hostname or url.scheme not in ("", "http"):
        raise ValueError(request.target)
    host = url.hostname.removesuffix(".")
    if is_tunnel:
        return egress.connect(host, url.port or 443), request.rest

    egress.require_listed(host)
    # The URL is built again from the parts that were checked, so no other parser can read more.
    site = url.netloc.rpartition("@")[2]
    path = url._replace(scheme="", netloc="", path=url.path or "/").geturl()
    port = url.port or 80
    if proxy := egress.proxy_for("http", host):
        first = request.rewritten(f"http://{site}{path}", {"Host": site} | proxy.headers)
        return proxy.connect(), first
    return egress.connect(host, port, "http"), request.rewritten(path, {"Host": site})
