"""What a client sees when the server stops."""

import contextlib
import socket

import httpx

from tests.support.in_process import InProcess


def test_a_request_that_outlasts_the_shutdown_is_answered_503(tmp_path):
    head = b"POST /control/v1/tasks HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n"
    with socket.socket() as client, client.makefile("rb") as answers:
        with contextlib.closing(InProcess(tmp_path / "server").up()) as server:
            client.connect(("127.0.0.1", httpx.URL(server.url).port))
            client.sendall(head + b"Expect: 100-continue\r\n\r\n")
            assert answers.readline().split()[1] == b"100"  # the route now waits for the body
            answers.readline()
        assert answers.readline().split()[1] == b"503"
    assert "Traceback" not in server.output
