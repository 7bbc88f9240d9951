"""Records and feedback to figures. It runs beside the worker, and never on its path.

Only `database` and what imports it need DuckDB, which is in the extra `audit`.
"""
