"""The methods of a solve. Each is one file, says whether it applies, and counts its own work."""
