"""People, their spells of follow-up, and what is known of each measurement."""
