"""From arrays to channel samples: what each axis means."""
