"""``simulate``: a plan played out in many outcomes, on the components that the user wrote."""
