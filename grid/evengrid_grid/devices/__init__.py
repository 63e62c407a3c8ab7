"""The kinds of device: one module a kind, with its file entry and its rules, and one `registry` of them.

`kind` says what a kind must state. Agents import only `nameplate` and `offer`, which load no pydantic.
"""
