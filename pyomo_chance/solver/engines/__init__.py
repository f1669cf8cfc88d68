"""The problem of one round, and the engines that solve it: one file each."""
