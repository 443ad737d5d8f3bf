"""The user's function becomes one kernel for contributions, ḡ and D."""
