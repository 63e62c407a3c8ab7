"""The kinds of device, each with its file entry and its rules. Agents import only `nameplate` and `offer`."""
