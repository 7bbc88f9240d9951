"""Fair exposure for repeated rankings. The library is `.expohedron` and `.engine`."""

__all__ = ["__version__"]

__version__ = "0.2.2"
