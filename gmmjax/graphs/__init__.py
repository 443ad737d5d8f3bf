"""Work on traced functions as graphs of operations. It knows no econometrics."""
