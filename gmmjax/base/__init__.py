"""What every part shares: errors, statuses, precision and small linear algebra."""
