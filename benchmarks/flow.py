"""The job as a Prefect flow of five tasks, run for each POST.

This runs in Prefect's environment, not in ours.
"""

import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prefect import flow, task


@task
def step(script):
    subprocess.run(script, shell=True, check=True)


@flow
def job(steps):
    for script in steps:
        step(script)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(204)
        self.end_headers()

    def do_POST(self):
        job(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.do_GET()

    def log_request(self, *_):
        pass


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 64
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
