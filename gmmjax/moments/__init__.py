"""Part 2: the user's function becomes one kernel for contributions, ḡ and D."""
