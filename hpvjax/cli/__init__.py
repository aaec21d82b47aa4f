"""The hpvjax command."""
