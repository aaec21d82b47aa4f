"""The model's parts. Each holds some parameters, and is asked for its rates at a year and an age."""
