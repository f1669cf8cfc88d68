"""The ways to search one problem. Each starts from the best point, and offers points and bounds."""
