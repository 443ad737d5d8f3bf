"""Speed, scale, coverage and robustness, each measured against something independent."""
