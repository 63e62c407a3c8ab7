"""What every process needs to talk to a broker and keep running."""
