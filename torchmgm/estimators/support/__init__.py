"""What all estimators use: checks of arguments, their settings as one value, and feedback."""
