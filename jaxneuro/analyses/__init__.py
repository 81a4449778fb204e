"""What an analysis is, its derivatives, and how it is called outside a scan."""
