"""A loopback identity provider, and token callbacks for `--oauth-callback`."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

AUDIENCE, ISSUER = "kafka", "test-provider"
CLIENT_SECRET = "oidc-Zq81vLk3"


class Provider:
    """Serves /jwks to the broker, and /token to any client id that knows the secret."""

    def __init__(self):
        self.lifetime = 600
        self.down = False
        self.issued = []
        self.key = rsa.generate_private_key(65537, 2048)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.provider = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def token(self, subject, audience=AUDIENCE):
        now = int(time.time())
        header = {"alg": "RS256", "typ": "JWT", "kid": "only"}
        claims = {"sub": subject, "aud": audience, "iss": ISSUER, "iat": now}
        claims["exp"] = now + self.lifetime
        signed = ".".join(_base64(json.dumps(part).encode()) for part in (header, claims))
        signature = self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        self.issued.append(token := f"{signed}.{_base64(signature)}")
        return token


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        numbers = self.server.provider.key.public_key().public_numbers()
        key = {"kty": "RSA", "kid": "only", "use": "sig", "alg": "RS256"}
        key |= {"n": _base64(numbers.n.to_bytes(256)), "e": _base64(numbers.e.to_bytes(3))}
        self._reply(200, {"keys": [key]})

    def do_POST(self):
        provider = self.server.provider
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        credentials = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
        client, _, secret = credentials.partition(":")
        if provider.down:
            self._reply(503, {"error": "temporarily_unavailable"})
        elif secret != CLIENT_SECRET:
            self._reply(401, {"error": "invalid_client"})
        else:
            self._reply(
                200, {"access_token": provider.token(client), "expires_in": provider.lifetime}
            )

    def _reply(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def _base64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
