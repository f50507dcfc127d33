"""Mode finding, warm-up, and running chains over cores and devices."""
