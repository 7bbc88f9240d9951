"""One real broker with a listener for each way of signing in, and Kafka's own authorizer."""

import os
from unittest import mock

from confluent_kafka.admin import (
    AdminClient,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from tests.kafka.broker import Broker
from tests.kafka.certificates import Authority
from tests.kafka.oidc import AUDIENCE, CLIENT_SECRET, ISSUER, Provider
from tests.kafka.relay import Relay
from tests.support import free_port

PASSWORD = "sasl-7Hw2pXq9"
KEY_PASSWORD = "key-Tn40cRb6"
CLOCK_SKEW = 3  # seconds for which an expired token still signs in
_SECURITY = "org.apache.kafka.common.security"
_PROTOCOLS = {
    "OPEN": "PLAINTEXT",
    "TLS": "SSL",
    "MISNAMED": "SSL",  # its certificate is for another address
    "MUTUAL": "SSL",
    "SASL": "SASL_SSL",
    "RELAYED": "SASL_SSL",  # reached through `relay`
    "BARESASL": "SASL_PLAINTEXT",
}


class SecuredBroker(Broker):
    """`root` and `rotated` may do anything, as may a client with no name. `limited` needs ACLs."""

    def __init__(self):
        super().__init__()
        self.authority = Authority("test authority")
        self.provider = Provider()
        self.ports = {name: free_port() for name in _PROTOCOLS} | {"OPEN": self.port}
        self.relay = Relay(self.ports["RELAYED"])
        self.properties = self._listeners() | self._keys() | self._logins()

    def address(self, listener):
        return f"127.0.0.1:{self.relay.port if listener == 'RELAYED' else self.ports[listener]}"

    def save(self, name, text):
        (path := self.folder / name).write_text(text)
        return str(path)

    def tls(self, identity=None):
        """A client's properties. So are those of the methods that follow."""
        properties = {"security.protocol": "SSL", "ssl.ca.location": self.ca}
        if identity:
            properties |= {"ssl.certificate.pem": identity.certificate, "ssl.key.pem": identity.key}
        return properties

    def sasl(self, mechanism):
        return self.tls() | {"security.protocol": "SASL_SSL", "sasl.mechanism": mechanism}

    def password(self, mechanism="PLAIN", user="root", password=PASSWORD):
        return self.sasl(mechanism) | {"sasl.username": user, "sasl.password": password}

    def oidc(self, secret=CLIENT_SECRET):
        return self.sasl("OAUTHBEARER") | {
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": f"{self.provider.url}/token",
            "sasl.oauthbearer.client.id": "root",
            "sasl.oauthbearer.client.secret": secret,
        }

    def callback(self):
        config = f"{self.provider.url}/token root {CLIENT_SECRET}"
        return self.sasl("OAUTHBEARER") | {"sasl.oauthbearer.config": config}

    def set_scram_password(self, user, password):
        admin = AdminClient({"bootstrap.servers": self.bootstrap, "log_level": 2})
        for mechanism in (ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512):
            credential = ScramCredentialInfo(mechanism, 4096)
            change = UserScramCredentialUpsertion(user, credential, password.encode())
            admin.alter_user_scram_credentials([change])[user].result()

    def start(self):
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={self.provider.url}/jwks"
        with mock.patch.dict(os.environ, JAVA_TOOL_OPTIONS=allowed):
            super().start()
        self.set_scram_password("root", PASSWORD)

    def close(self):
        super().close()
        self.relay.close()
        self.provider.close()

    def _listeners(self):
        return {
            "listeners": ",".join(f"{n}://127.0.0.1:{port}" for n, port in self.ports.items()),
            "advertised.listeners": ",".join(f"{n}://{self.address(n)}" for n in self.ports),
            "listener.security.protocol.map": ",".join(map(":".join, _PROTOCOLS.items())),
            "inter.broker.listener.name": "OPEN",
            "num.network.threads": 1,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:root;User:rotated;User:CN=root",
        }

    def _keys(self):
        self.ca = self.save("ca.pem", self.authority.pem)
        own, other = (self.authority.issue("broker", f"127.0.0.{host}") for host in (1, 2))
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.save("broker.pem", "".join(own)),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.ca,
            "listener.name.misnamed.ssl.keystore.location": self.save("other.pem", "".join(other)),
            "listener.name.mutual.ssl.client.auth": "required",
        }

    def _logins(self):
        users = f'user_root="{PASSWORD}" user_limited="{PASSWORD}"'
        modules = {
            "PLAIN": f"plain.PlainLoginModule required {users}",
            "SCRAM-SHA-256": "scram.ScramLoginModule required",
            "SCRAM-SHA-512": "scram.ScramLoginModule required",
            "OAUTHBEARER": "oauthbearer.OAuthBearerLoginModule required",
        }
        properties = {
            "sasl.oauthbearer.jwks.endpoint.url": f"{self.provider.url}/jwks",
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.expected.issuer": ISSUER,
            "sasl.oauthbearer.clock.skew.seconds": CLOCK_SKEW,
            "listener.name.sasl.oauthbearer.sasl.server.callback.handler.class": (
                f"{_SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler"
            ),
            # With this, a connection ends when its token expires.
            "listener.name.sasl.oauthbearer.connections.max.reauth.ms": 3_600_000,
        }
        offered = {"sasl": modules, "relayed": ["SCRAM-SHA-256"], "baresasl": ["PLAIN"]}
        for listener, mechanisms in offered.items():
            prefix = f"listener.name.{listener}"
            properties[f"{prefix}.sasl.enabled.mechanisms"] = ",".join(mechanisms)
            for mechanism in mechanisms:
                jaas = f"{_SECURITY}.{modules[mechanism]};"
                properties[f"{prefix}.{mechanism.lower()}.sasl.jaas.config"] = jaas
        return properties
