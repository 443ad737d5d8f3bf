"""The few functions that touch rows, and the backends that run them for the algebra."""
