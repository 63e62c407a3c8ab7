"""What to tell the owner of a file that is too old to read."""

RESAVE = (
    "this is the layout of pandapower 2.0 or older; if you trust the file, save it again with a current "
    "pandapower: pandapower.to_json(pandapower.from_json('old.json'), 'new.json')"
)
