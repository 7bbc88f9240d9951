"""The HTTP gateway, beside the Python client and a server that only sorts."""
