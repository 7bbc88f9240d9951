"""`stream-ranker serve`: HTTP in front of the workers. See docs/http.md.

`server` listens, `protocol` bounds each connection, `app` turns requests into calls of the
`backend`, and that asks the workers through the client. It holds no state, and loads neither NumPy
nor Numba.
"""
