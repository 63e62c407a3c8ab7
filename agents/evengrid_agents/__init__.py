"""The agent of one bus: a pure core, and a thin asyncio shell around it."""
