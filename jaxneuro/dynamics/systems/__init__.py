"""What a user subclasses: maps, flows and media, with their states, events and scales."""
