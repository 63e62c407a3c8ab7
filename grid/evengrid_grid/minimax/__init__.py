"""One bus's arithmetic in a solve. Agents run it, so it loads neither pydantic nor numpy."""
