"""Leaves that take plain arrays and names: tables, figures and files."""
