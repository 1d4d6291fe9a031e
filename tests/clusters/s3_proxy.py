"""A proxy on loopback that makes an S3 server behave as others are documented to."""

import contextlib
import http.client
import http.server
import threading


def error(status, code):
    return status, {}, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


class _Request(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def forward(self):
        """The real server's answer: its status, its headers and its body."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.server.behind)) as to:
            headers = {name: value for name, value in self.headers.items() if name != "Expect"}
            to.request(self.command, self.path, self.body, headers)
            answer = to.getresponse()
            return answer.status, dict(answer.getheaders()), answer.read()

    def serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.close_connection = True
        if answer := self.server.behaviour(self):
            status, headers, body = answer
            length = {} if self.command == "HEAD" else {"Content-Length": len(body)}
            self.send_response_only(status)
            for name, value in (headers | length | {"Connection": "close"}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve


@contextlib.contextmanager
def proxy(port, behaviour):
    """Gives the address of a proxy for the server on a port of loopback.

    `behaviour` is given each request, and returns the answer, or None to hang up without one.
    """
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _Request) as server:
        server.behind, server.behaviour = port, behaviour
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
