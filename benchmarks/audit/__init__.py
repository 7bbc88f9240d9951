"""How near the audit comes to a truth that only a simulation knows, and what it costs."""
