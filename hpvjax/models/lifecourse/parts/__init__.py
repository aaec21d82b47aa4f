"""The model's parts. Each has some parameters, and is asked for its rates at a year and an age."""
