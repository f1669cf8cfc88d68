"""The probability that a solution achieves, found from the law and never from the rows."""
