"""What a fit returns: estimates, tests, and their tables."""
