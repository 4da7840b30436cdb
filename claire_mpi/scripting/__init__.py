"""The layer between a Python caller and the library, which wraps calls and starts ranks."""
