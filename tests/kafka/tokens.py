"""Functions for `--oauth-callback`. Each is given "URL CLIENT SECRET" as its configuration."""

import base64
import json
import time
import urllib.request


def fetch(config):
    url, client, secret = config.split()
    credentials = base64.b64encode(f"{client}:{secret}".encode()).decode()
    request = urllib.request.Request(url, b"", {"Authorization": f"Basic {credentials}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        answer = json.load(response)
    return answer["access_token"], time.time() + answer["expires_in"]


def forged(config):
    token, expiry = fetch(config)
    return token[:-8] + "AAAAAAAA", expiry


def raising(config):
    raise RuntimeError(f"the vault is sealed, so {config.split()[-1]} is of no use")


def bare(config):
    return fetch(config)[0]
