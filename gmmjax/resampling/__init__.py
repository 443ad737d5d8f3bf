"""The bootstrap: its schemes, its draws and its intervals."""
