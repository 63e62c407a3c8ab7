"""From a network to its optimum, and to a site's fallback limits, with no messages and no agents.

The newton law's equations give a site's dispatch, and the plant's own power flow tells what comes of it.
"""
