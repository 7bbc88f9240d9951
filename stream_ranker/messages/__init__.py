"""What producers send and workers answer, and how it is read. It imports no NumPy."""
