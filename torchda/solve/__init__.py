"""Moving beliefs through time."""
